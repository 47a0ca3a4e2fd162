/**
 * A client for a dssp node's WebSocket. It has no dependencies and runs in any browser.
 *
 *     import { connect } from "http://127.0.0.1:50000/_console/client.js";
 *
 *     const node = connect("http://127.0.0.1:50000/");
 *     node.watch("odometry", (state) => console.log(state.x, state.y));
 *     await node.call("drive", "RotateDegrees", { degrees: 90, power: 0.4 });
 */

import { readEventFrame } from "./binary/frame.js";
import { joiner } from "./binary/parts.js";
import { applyPatch } from "./patch.js";

/**
 * @typedef {{fault?: string, detail: string, path?: string, status?: number, cause?: string}}
 *   Problem
 * @typedef {import("./patch.js").Operation} Operation
 * @typedef {{service: string, revision: number, time: string, verb: string, message: string,
 *   body?: unknown, patch?: Operation[], resync: boolean}} ServiceEvent
 * @typedef {{release(): void, ended: Promise<string>}} Lease
 * @typedef {{op: string, [key: string]: unknown}} Outgoing A frame to the node.
 * @typedef {{result?: any, problem?: Problem, event?: ServiceEvent, cursor?: string, end?: string}}
 *   Incoming A frame from the node.
 * @typedef {(frame: Incoming | null) => void} Receiver It gets null if the connection is lost.
 * @typedef {{service: string, options: object, id: number, cursor?: string, state?: unknown,
 *   onChange(state: unknown, event: ServiceEvent): void, onEnd?(fault: Fault): void}} Watch
 */

const TICK_MS = 500; // the node ends the leases of a connection that is silent for 2 s
const SILENT_TICKS = 6; // after this many ticks with no frame, the connection counts as lost
const MOST_SILENT_TICKS = 192;
const RETRY_MS = { first: 250, most: 2000 };
const WINDOW = 32; // events that the node may send beyond those acknowledged
const DRIFT = 0.001; // the most that two clocks drift apart, in seconds per second

/** A refusal by the node. `fault` is the DSSP subcode, `path` the field at fault, if any. */
export class Fault extends Error {
  constructor(/** @type {Problem} */ { fault, detail, path, status, cause }) {
    super(detail);
    this.name = "Fault";
    this.fault = fault;
    this.path = path;
    this.status = status;
    this.cause = cause;
  }
}

/** Connects to the node at `url`, and again whenever the connection is lost. */
export function connect(/** @type {string | URL} */ url = location.origin) {
  return new Connection(url);
}

/**
 * Opens a socket, asks for the node's time, and then dispatches "connect". When the socket closes
 * or falls silent, it fails every open request, dispatches "disconnect" and starts again. Watches
 * carry on from where they were; calls and leases do not. Only the first attempt queues requests.
 */
class Connection extends EventTarget {
  #url;
  #socket = /** @type {WebSocket | null} */ (null);
  #connected = false;
  #lastId = 0;
  #receivers = /** @type {Map<number, Receiver>} */ (new Map());
  #watches = /** @type {Set<Watch>} */ (new Set());
  #queued = /** @type {[frame: Outgoing, madeAt: number][] | null} */ ([]);
  // A time that the node's clock had reached, and ours when we heard of it.
  #clock = /** @type {{theirs: number, ours: number} | null} */ (null);
  #silentTicks = 0;
  #steadyTicks = 0; // ticks in a row that each had a frame
  // On a slow link, a large request holds up the answers to those behind it, which looks like
  // silence. Each loss doubles the wait, until frames come steadily again.
  #patience = SILENT_TICKS;
  #retryMs = RETRY_MS.first;
  #retry = 0;
  #heartbeat;

  constructor(/** @type {string | URL} */ url) {
    super();
    this.#url = new URL("/:socket?parts", url);
    this.#url.protocol = this.#url.protocol.replace("http", "ws");
    this.#heartbeat = setInterval(() => this.#tick(), TICK_MS);
    this.#open();
  }

  get connected() {
    return this.#connected;
  }

  /** The present moment, for the `since` of later calls. Undefined while not connected. */
  now() {
    return this.#nodeTime(performance.now());
  }

  /**
   * Sends a message, and resolves to its reply or rejects with a Fault. While the connection is
   * down a call fails at once, and the node refuses a command that was held up on the way. For a
   * command that you repeat, pass the `now()` of its start as `since`: any stop then ends it.
   * @type {<Reply>(service: string, message: string, body?: object, options?: {since?: number})
   *   => Promise<Reply>}
   */
  call(service, message, body = {}, { since } = {}) {
    return new Promise((resolve, reject) => {
      const id = this.#request({ op: "call", service, message, body, since }, (frame) => {
        this.#receivers.delete(id);
        if (frame && !frame.problem) resolve(frame.result);
        else reject(faultOf(frame));
      });
    });
  }

  /**
   * Calls `onChange(state, event)` with the service's state, and again after each change. The parts
   * of `state` that did not change are the same objects as before. `onEnd(error)` is called if the
   * node refuses or ends the subscription; the other options are those of `:events`. With
   * `binary: true`, an array field is an NdArray, whose cells later events change in place.
   * Returns a function that stops watching.
   * @type {<State>(service: string, onChange: (state: State, event: ServiceEvent) => void,
   *   options?: {onEnd?(fault: Fault): void, [option: string]: unknown}) => () => void}
   */
  watch(service, onChange, { onEnd, ...options } = {}) {
    const watch = { service, options, onChange, onEnd, id: 0 };
    this.#watches.add(watch);
    if (this.#connected) this.#subscribe(watch);
    return () => {
      if (this.#watches.delete(watch)) this.#cancel(watch.id);
    };
  }

  /**
   * Takes the lease on an actuator; this connection's calls to it then carry the lease. Resolves to
   * `{release, ended}`, where `ended` is a promise of the reason why the lease is over.
   * @type {(service: string, options?: {priority?: number}) => Promise<Lease>}
   */
  lease(service, { priority } = {}) {
    return new Promise((resolve, reject) => {
      let end = (/** @type {string} */ _reason) => {};
      const ended = new Promise((settle) => (end = settle));
      const id = this.#request({ op: "lease", service, priority }, (frame) => {
        if (frame && "result" in frame) {
          resolve({ ended, release: () => this.#send({ id, op: "cancel" }) });
          return;
        }
        // Until it is told, the node refuses our commands as leftovers of the ended lease.
        this.#cancel(id);
        reject(faultOf(frame));
        end(faultOf(frame).message);
      });
    });
  }

  /** Closes the connection for good, which ends its subscriptions and leases. */
  close() {
    clearInterval(this.#heartbeat);
    this.#watches.clear();
    this.#lose();
    clearTimeout(this.#retry);
  }

  #open() {
    const socket = new WebSocket(this.#url);
    socket.binaryType = "arraybuffer";
    this.#socket = socket;
    this.#silentTicks = 0;
    socket.onopen = () => this.#askTime();
    socket.onclose = () => this.#lose();
    const join = joiner();
    socket.onmessage = (message) => {
      this.#silentTicks = 0;
      const data = join(message.data);
      if (data === null) return;
      const frame = typeof data === "string" ? JSON.parse(data) : readEventFrame(data);
      this.#receivers.get(frame.id)?.(frame);
    };
  }

  // The node judges a command's age by its own clock, so nothing is sent until that is known.
  #askTime() {
    const id = ++this.#lastId;
    this.#receivers.set(id, (frame) => {
      this.#receivers.delete(id);
      if (!frame) return;
      const ours = performance.now();
      // Keep whichever estimate is later. Ours falls behind when this machine sleeps.
      const estimate = this.#nodeTime(ours) ?? -Infinity;
      if (frame.result > estimate) this.#clock = { theirs: frame.result, ours };
      if (!this.#connected) this.#begin();
    });
    this.#socket?.send(JSON.stringify({ id, op: "clock" }));
  }

  /** A time that the node's clock had certainly reached at a moment of ours. */
  #nodeTime(/** @type {number} */ ours) {
    if (!this.#clock) return undefined;
    const passed = (ours - this.#clock.ours) / 1000;
    return this.#clock.theirs + passed - Math.abs(passed) * DRIFT;
  }

  #begin() {
    this.#connected = true;
    this.#retryMs = RETRY_MS.first;
    for (const watch of this.#watches) this.#subscribe(watch);
    for (const [frame, madeAt] of this.#queued ?? []) this.#send(frame, madeAt);
    this.#queued = null;
    this.dispatchEvent(new Event("connect"));
  }

  #lose() {
    const socket = this.#socket;
    if (!socket) return;
    // A dead link never finishes the closing handshake, so nothing waits for it.
    socket.onopen = socket.onclose = socket.onmessage = null;
    socket.close();
    this.#socket = this.#queued = this.#clock = null;
    this.#connected = false;
    const receivers = [...this.#receivers.values()];
    this.#receivers.clear();
    this.#retry = setTimeout(() => this.#open(), this.#retryMs);
    this.#retryMs = Math.min(this.#retryMs * 2, RETRY_MS.most);
    for (const receive of receivers) receive(null);
    this.dispatchEvent(new Event("disconnect"));
  }

  // Counts ticks, not time: a browser slows a hidden tab's timers, which must not end the link.
  #tick() {
    if (!this.#socket) return;
    this.#steadyTicks = this.#connected && !this.#silentTicks ? this.#steadyTicks + 1 : 0;
    if (this.#steadyTicks > SILENT_TICKS) this.#patience = SILENT_TICKS;
    if (++this.#silentTicks > (this.#connected ? this.#patience : SILENT_TICKS)) {
      if (this.#connected) this.#patience = Math.min(2 * this.#patience, MOST_SILENT_TICKS);
      this.#lose();
    } else if (this.#connected) this.#askTime();
  }

  /** @type {(frame: Outgoing, receive: Receiver) => number} */
  #request(frame, receive) {
    if (!this.#connected && !this.#queued) {
      throw new Fault({ fault: "Disconnected", detail: "Not connected, so nothing was sent." });
    }
    const id = ++this.#lastId;
    this.#receivers.set(id, receive);
    this.#send({ id, ...frame });
    return id;
  }

  #send(/** @type {Outgoing} */ frame, madeAt = performance.now()) {
    const sent = ["call", "lease"].includes(frame.op) ? this.#nodeTime(madeAt) : undefined;
    if (this.#connected) this.#socket?.send(JSON.stringify({ ...frame, sent }));
    else this.#queued?.push([frame, madeAt]);
  }

  #cancel(/** @type {number} */ id) {
    if (this.#receivers.delete(id)) this.#send({ id, op: "cancel" });
  }

  #subscribe(/** @type {Watch} */ watch) {
    const { service, options, cursor } = watch;
    const request = { op: "subscribe", service, options, after: cursor, window: WINDOW };
    let unacknowledged = 0;
    watch.id = this.#request(request, (frame) => {
      // A node that is stopping closes the connection next, and the watch goes on when it is back.
      if (!frame || "result" in frame || frame.end === "stopping") return;
      if (!frame.event) {
        this.#receivers.delete(watch.id);
        this.#watches.delete(watch);
        watch.onEnd?.(faultOf(frame));
        return;
      }
      if (++unacknowledged === WINDOW / 2) {
        this.#send({ id: watch.id, op: "ack", count: unacknowledged });
        unacknowledged = 0;
      }
      watch.cursor = frame.cursor;
      watch.state = applyPatch(watch.state, frame.event.patch);
      watch.onChange(watch.state, frame.event);
    });
  }
}

function faultOf(/** @type {Incoming | null} */ frame) {
  if (frame) return new Fault(frame.problem ?? { fault: "Ended", detail: frame.end ?? "" });
  const detail = "The connection was lost. The request may or may not have been applied.";
  return new Fault({ fault: "Disconnected", detail });
}
