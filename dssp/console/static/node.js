// The page's one connection. It subscribes to each service once, however many panels show it.

import { connect, Fault } from "./client.js";

const INTERVAL = 0.04; // seconds between events: smooth to the eye, whatever the sensor's rate
const OPTIONS = { min_interval: INTERVAL, content: "patch", binary: true };
const RETRY_MS = 1000;

export const node = connect();

const feeds = /** @type {Map<string, Feed>} */ (new Map());
let nodeAhead = 0;

/** Milliseconds by which the node's clock is ahead of ours. A robot's date is often wrong. */
export const clockOffset = () => nodeAhead;

/**
 * Calls `onChange(state, event)` with a service's state until `signal` aborts. When the service
 * stops answering, calls `onEnd(error)` and keeps trying.
 * @type {<State>(service: string, signal: AbortSignal, onChange: OnChange<State>,
 *   onEnd?: OnEnd) => void}
 */
export function follow(service, signal, onChange, onEnd) {
  if (!signal.aborted) (feeds.get(service) ?? new Feed(service)).add({ onChange, onEnd }, signal);
}

/** @typedef {{onChange(state: unknown, event: ServiceEvent): void, onEnd?: OnEnd}} Listener */

/** One subscription that listeners share. It runs, and is in `feeds`, until the last one leaves. */
class Feed {
  #service;
  #listeners = /** @type {Set<Listener>} */ (new Set());
  #latest = /** @type {[unknown, ServiceEvent] | null} */ (null);
  #stop = () => {};

  constructor(/** @type {string} */ service) {
    this.#service = service;
    feeds.set(service, this);
    this.#start();
  }

  /** @type {(listener: Listener, signal: AbortSignal) => void} */
  add(listener, signal) {
    this.#listeners.add(listener);
    if (this.#latest) listener.onChange(...this.#latest);
    signal.addEventListener("abort", () => {
      this.#listeners.delete(listener);
      if (this.#listeners.size) return;
      this.#stop();
      feeds.delete(this.#service);
    });
  }

  #start() {
    const onChange = (/** @type {[unknown, ServiceEvent]} */ ...latest) => {
      this.#latest = latest;
      for (const listener of [...this.#listeners]) listener.onChange(...latest);
    };
    const onEnd = (/** @type {Fault} */ error) => {
      // Asking again for what this token may not read would only fill the audit log.
      const retry = error.status === 403 ? undefined : setTimeout(() => this.#start(), RETRY_MS);
      this.#stop = () => clearTimeout(retry);
      this.#latest = null;
      for (const listener of [...this.#listeners]) listener.onEnd?.(error);
    };
    this.#stop = node.watch(this.#service, onChange, { ...OPTIONS, onEnd });
  }
}

export const pathOf = (/** @type {string} */ service) =>
  `/${service.split("/").map(encodeURIComponent).join("/")}`;

/** Plain HTTP, for what the socket does not carry. Gives the JSON reply, or rejects with a Fault.
 * @type {<T>(method: "GET" | "POST" | "DELETE", path: string, body?: object) => Promise<T>} */
export async function request(method, path, body) {
  const response = await fetch(path, {
    method,
    headers: { Accept: "application/json", ...(body && { "Content-Type": "application/json" }) },
    body: JSON.stringify(body),
    cache: "no-store",
    signal: AbortSignal.timeout(10000),
  }).catch(() => {
    throw new Fault({ fault: "Disconnected", detail: "The node does not answer." });
  });
  // The Date header has whole seconds, so a smaller difference says nothing.
  const ahead = Date.parse(response.headers.get("Date") ?? "") + 500 - Date.now();
  nodeAhead = Math.abs(ahead) > 2000 ? ahead : 0;
  const reply = await response.json().catch(() => null);
  if (response.ok) return reply;
  throw new Fault(reply ?? { detail: response.statusText, status: response.status });
}
