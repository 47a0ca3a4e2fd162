/**
 * A client for a dssp node's WebSocket. It has no dependencies and runs in any browser.
 *
 *     import { connect } from "http://127.0.0.1:50000/_console/client.js";
 *
 *     const node = connect("http://127.0.0.1:50000/");
 *     node.watch("odometry", (state) => console.log(state.x, state.y));
 *     await node.call("drive", "RotateDegrees", { degrees: 90, power: 0.4 });
 */

const TICK_MS = 500; // the node ends the leases of a connection that is silent for 2 s
const SILENT_TICKS = 6;
const RETRY_MS = { first: 250, most: 2000 };
const WINDOW = 32;
const DRIFT = 0.001; // the most by which two clocks run apart

/** A refusal by the node. `fault` is the DSSP subcode, `path` the field at fault, if any. */
export class Fault extends Error {
  constructor({ fault, detail, path, status, cause }) {
    super(detail);
    Object.assign(this, { name: "Fault", fault, path, status, cause });
  }
}

/** Connects to the node at `url`, and again whenever the connection is lost. */
export function connect(url = location.origin) {
  return new Connection(url);
}

/** Dispatches the events "connect" and "disconnect". */
class Connection extends EventTarget {
  #url;
  #socket = null;
  #connected = false;
  #lastId = 0;
  #receivers = new Map(); // id -> what takes its frames; it gets null if the connection is lost
  #watches = new Set();
  #waiting = []; // frames sent while the first connection is being made; null after that
  #clock = null; // a time that the node's clock had reached, and ours when we heard of it
  #silentTicks = 0;
  #retryMs = RETRY_MS.first;
  #retry;
  #heartbeat;

  constructor(url) {
    super();
    this.#url = new URL("/:socket", url);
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
   * node refuses or ends the subscription; the other options are those of `:events`.
   * Returns a function that stops watching.
   */
  watch(service, onChange, { onEnd, ...options } = {}) {
    const watch = { service, options, onChange, onEnd };
    this.#watches.add(watch);
    if (this.#connected) this.#subscribe(watch);
    return () => {
      if (this.#watches.delete(watch)) this.#cancel(watch.id);
    };
  }

  /**
   * Takes the lease on an actuator; this connection's calls to it then carry the lease. Resolves to
   * `{release, ended}`, where `ended` is a promise of the reason why the lease is over.
   */
  lease(service, { priority } = {}) {
    return new Promise((resolve, reject) => {
      let end;
      const ended = new Promise((settle) => (end = settle));
      const id = this.#request({ op: "lease", service, priority }, (frame) => {
        if (frame && "result" in frame) {
          resolve({ ended, release: () => this.#send({ id, op: "cancel" }) });
          return;
        }
        // Until it hears this, the node takes our commands for late ones, sent under the lease.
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
    if (this.#socket) this.#lose();
    clearTimeout(this.#retry);
  }

  #open() {
    const socket = (this.#socket = new WebSocket(this.#url));
    this.#silentTicks = 0;
    socket.onopen = () => this.#askTime();
    socket.onclose = () => this.#lose();
    socket.onmessage = ({ data }) => {
      this.#silentTicks = 0;
      const frame = JSON.parse(data);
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
      // After a sleep our clock has stood still, and the newer reading is then the later one.
      if (!(frame.result <= this.#nodeTime(ours))) this.#clock = { theirs: frame.result, ours };
      if (!this.#connected) this.#begin();
    });
    this.#socket.send(JSON.stringify({ id, op: "clock" }));
  }

  /** A time that the node's clock had certainly reached at a moment of ours. */
  #nodeTime(ours) {
    if (!this.#clock) return undefined;
    const passed = (ours - this.#clock.ours) / 1000;
    return this.#clock.theirs + passed - Math.abs(passed) * DRIFT;
  }

  #begin() {
    this.#connected = true;
    this.#retryMs = RETRY_MS.first;
    for (const watch of this.#watches) this.#subscribe(watch);
    for (const [frame, madeAt] of this.#waiting ?? []) this.#send(frame, madeAt);
    this.#waiting = null;
    this.dispatchEvent(new Event("connect"));
  }

  #lose() {
    // A dead link never finishes the closing handshake, so nothing waits for it.
    const socket = this.#socket;
    socket.onopen = socket.onclose = socket.onmessage = null;
    socket.close();
    this.#socket = this.#waiting = this.#clock = null;
    this.#connected = false;
    const receivers = [...this.#receivers.values()];
    this.#receivers.clear();
    this.#retry = setTimeout(() => this.#open(), this.#retryMs);
    this.#retryMs = Math.min(this.#retryMs * 2, RETRY_MS.most);
    for (const receive of receivers) receive(null);
    this.dispatchEvent(new Event("disconnect"));
  }

  // Counts ticks, not time: a browser slows a hidden tab's timers, and that is no sign of a dead link.
  #tick() {
    if (!this.#socket) return;
    if (++this.#silentTicks > SILENT_TICKS) this.#lose();
    else if (this.#connected) this.#askTime();
  }

  #request(frame, receive) {
    if (!this.#connected && !this.#waiting) {
      throw new Fault({ fault: "Disconnected", detail: "Not connected, so nothing was sent." });
    }
    const id = ++this.#lastId;
    this.#receivers.set(id, receive);
    this.#send({ id, ...frame });
    return id;
  }

  #send(frame, madeAt = performance.now()) {
    const sent = ["call", "lease"].includes(frame.op) ? this.#nodeTime(madeAt) : undefined;
    if (this.#connected) this.#socket.send(JSON.stringify({ ...frame, sent }));
    else this.#waiting?.push([frame, madeAt]);
  }

  #cancel(id) {
    if (this.#receivers.delete(id)) this.#send({ id, op: "cancel" });
  }

  #subscribe(watch) {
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

function faultOf(frame) {
  if (frame?.problem) return new Fault(frame.problem);
  if (frame) return new Fault({ fault: "Ended", detail: frame.end });
  return new Fault({
    fault: "Disconnected",
    detail: "The connection was lost. The request may or may not have been applied.",
  });
}

/** A node's patches hold only add, replace and remove. Each container is copied at most once. */
function applyPatch(state, patch) {
  const root = { state };
  const copies = new Set();
  for (const { op, path, value } of patch ?? []) {
    const keys = `state${path}`
      .split("/")
      .map((key) => key.replaceAll("~1", "/").replaceAll("~0", "~"));
    const last = keys.pop();
    let parent = root;
    for (const key of keys) {
      let child = parent[key];
      if (!copies.has(child)) {
        child = Array.isArray(child) ? [...child] : { ...child };
        copies.add(child);
        put(parent, key, child);
      }
      parent = child;
    }
    if (Array.isArray(parent)) {
      const index = last === "-" ? parent.length : Number(last);
      if (op === "remove") parent.splice(index, 1);
      else parent.splice(index, op === "add" ? 0 : 1, value);
    } else if (op === "remove") delete parent[last];
    else put(parent, last, value);
  }
  return root.state;
}

// Plain assignment would treat the key "__proto__" of a document as the object's prototype.
function put(object, key, value) {
  Object.defineProperty(object, key, {
    value,
    writable: true,
    enumerable: true,
    configurable: true,
  });
}
