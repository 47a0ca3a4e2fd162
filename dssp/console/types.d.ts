// The types that several modules share. Only the type checker reads this file.

type Session = { name?: string | null; sign_in?: boolean };
type StopState = { engaged: boolean; reason: string; waiting_for: string[] };
type ServiceEvent = import("./static/client.js").ServiceEvent;
type ArrayValue = import("./static/binary/ndarray.js").NdArray;
type OnChange<State> = (state: State, event: ServiceEvent) => void;
type OnEnd = (error: Error) => void;

// Elements. A builder's result has the type of the tag that its selector starts with.
type Child = Node | string | false | null | undefined | Child[];
type Builder<Tags> = <Tag extends keyof Tags & string, Name extends string>(
  selector: Tag | `${Tag}.${string}`,
  attributes?: { [Each in Name]?: Attribute<Each> },
  ...children: Child[]
) => Tags[Tag];
type Attribute<Name> = Name extends `on${infer Type extends keyof HTMLElementEventMap}`
  ? (event: HTMLElementEventMap[Type]) => void
  : string | number | boolean | null;

// The directory.
type Services = Map<string, Entry>;
interface Entry {
  service: string;
  contract: string;
  status: string;
  node: string;
  restarts: number;
  last_error: string | null;
  contracts: string[];
  aliases: string[];
  partners: Record<string, string[]>;
  labels: Record<string, string>;
  stand_in: boolean;
}

// The part of JSON Schema that a node writes, and what `GET /NAME:schema` adds to it.
interface Schema {
  type?: string | string[];
  description?: string;
  default?: unknown;
  enum?: unknown[];
  minimum?: number;
  maximum?: number;
  exclusiveMinimum?: number;
  format?: string;
  contentEncoding?: string;
  writeOnly?: boolean;
  properties?: Record<string, Schema>;
  items?: Schema;
  prefixItems?: Schema[];
  additionalProperties?: Schema | boolean;
  "x-dtype"?: string;
  "x-shape"?: (number | null)[];
  "x-unit"?: string;
  "x-live"?: boolean;
  "x-writable"?: boolean;
}
type Message = {
  kind: string;
  verb: string;
  description?: string;
  media: boolean;
  request: Schema;
};
type Description = { contract: string; contracts: string[]; messages: Record<string, Message> };
type Service = { name: string; schema: Schema & Description; stand_in?: boolean; session: Session };

// Forms. `read` gives undefined for a field left empty, so that its default applies.
interface Editor<Value = unknown> {
  element: HTMLElement;
  read(): Value;
  write(value: unknown): void;
  showFault(keys: string[], text: string): void;
}

// Drawing. JSON spells NaN and the infinities as strings, as in a scan's ranges.
type Picture = (name: string, signal: AbortSignal) => HTMLElement;
type Colors = Record<"text" | "muted" | "line" | "surface" | "sunken" | "accent" | "bad", string>;
type Canvas = { context: CanvasRenderingContext2D; width: number; height: number; colors: Colors };
type Point = { x: number; y: number };
type Pose = Point & { yaw: number };
type Area = Point & { width: number; height: number };
type Scan = {
  angle_min: number;
  angle_increment: number;
  ranges: (number | string)[] | ArrayValue;
};

// Driving. Both numbers are from -1 to 1.
type Direction = { forward: number; left: number };
