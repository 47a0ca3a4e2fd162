// Holds the lease on a drive and sends it commands.
//
// The robot stops without this code's help if the page dies: the lease ends with the connection,
// and a command that is not repeated lapses.

import { node } from "../node.js";

const PRIORITY = 100;

export class Pilot {
  #lease = null;
  #asking = false;
  #unanswered = 0;
  #moving = false;
  #since; // when it last set off: a stop after that refuses the commands that keep it going
  #onChange;

  /** `onChange(trouble)` is called when control is gained or lost, or a command is refused. */
  constructor(drive, onChange) {
    this.drive = drive;
    this.#onChange = onChange;
  }

  get inControl() {
    return this.#lease !== null;
  }

  async takeControl() {
    if (this.#lease || this.#asking) return;
    this.#asking = true;
    try {
      const lease = await node.lease(this.drive, { priority: PRIORITY });
      if (this.#asking) this.#hold(lease);
      else lease.release();
    } catch (error) {
      this.#onChange(error.message);
    } finally {
      this.#asking = false;
    }
  }

  #hold(lease) {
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

  /** Call this again and again while the robot should move. */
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

  async #send(message, body) {
    this.#unanswered++;
    await node
      .call(this.drive, message, body, { since: this.#since })
      .catch((error) => this.#onChange(error.message));
    this.#unanswered--;
  }
}
