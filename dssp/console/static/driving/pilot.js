// Holds the lease on a drive and sends it commands.
//
// The robot stops without this code's help if the page dies: the lease ends with the connection,
// and a command that is not repeated lapses.

import { node } from "../node.js";
import { messageOf } from "../text.js";

const PRIORITY = 100;

/** Goes from idle to asking for the lease, to in control. Any end of the lease makes it idle. */
export class Pilot {
  #drive;
  #onChange;
  #lease = /** @type {import("../client.js").Lease | null} */ (null);
  #asking = false;
  #unanswered = 0;
  #moving = false;
  // When it last began to move. After any later stop, the node refuses to continue that move.
  #since = /** @type {number | undefined} */ (undefined);

  /** `onChange` is called when control is gained or lost, or a command is refused.
   * @param {string} drive
   * @param {(trouble: string) => void} onChange */
  constructor(drive, onChange) {
    this.#drive = drive;
    this.#onChange = onChange;
  }

  get inControl() {
    return this.#lease !== null;
  }

  async takeControl() {
    if (this.#lease || this.#asking) return;
    this.#asking = true;
    try {
      const lease = await node.lease(this.#drive, { priority: PRIORITY });
      if (this.#asking) this.#hold(lease);
      else lease.release();
    } catch (error) {
      this.#onChange(messageOf(error));
    } finally {
      this.#asking = false;
    }
  }

  #hold(/** @type {import("../client.js").Lease} */ lease) {
    this.#lease = lease;
    this.#onChange("");
    lease.ended.then((reason) => {
      if (this.#lease !== lease) return;
      this.#lease = null;
      this.#moving = false;
      this.#onChange(`Control ended: ${reason}`);
    });
  }

  handBack() {
    this.#lease?.release();
    this.#lease = null;
    this.#asking = this.#moving = false;
    this.#onChange("");
  }

  /** Call this again and again while the robot should move.
   * @type {(direction: Direction, power: number) => void} */
  steer({ forward, left }, power) {
    // Commands must not pile up behind a stalled link and arrive late.
    if (!this.#lease || this.#unanswered > 1) return;
    const turn = left * 0.6;
    const scale = power / Math.max(1, Math.abs(forward) + Math.abs(turn));
    if (!this.#moving) this.#since = node.now();
    this.#moving = true;
    this.#send("SetDrivePower", {
      left_wheel_power: (forward - turn) * scale,
      right_wheel_power: (forward + turn) * scale,
    });
  }

  stop() {
    if (this.#moving) this.#send("AllStop");
    this.#moving = false;
  }

  async #send(/** @type {string} */ message, body = {}) {
    this.#unanswered++;
    await node
      .call(this.#drive, message, body, { since: this.#since })
      .catch((error) => this.#onChange(messageOf(error)));
    this.#unanswered--;
  }
}
