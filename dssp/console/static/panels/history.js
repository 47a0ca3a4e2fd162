// The past of a number, from a `history` service that keeps it.

import { CONTRACTS, followDirectory, offering, usersOf } from "../directory.js";
import { node } from "../node.js";

const MOST_SAMPLES = 20000;

/** @typedef {{time: string, value: unknown}} Sample */

/** Resolves to the name of a history and its samples, or to null if none has any.
 * @type {(service: string, pointer: string, since: number)
 *   => Promise<{name: string, samples: Sample[]} | null>} */
export async function pastOf(service, pointer, since) {
  const services = await directoryNow();
  const users = usersOf(services, service);
  for (const name of offering(services, CONTRACTS.history).filter((name) => users.includes(name))) {
    const query = { path: pointer, since: new Date(since).toISOString(), limit: MOST_SAMPLES };
    // A history refuses a path that it does not keep; another may have it.
    const reply = await node.call(name, "Samples", query).catch(() => ({ samples: [] }));
    const { samples } = /** @type {{samples: Sample[]}} */ (reply);
    if (samples.length) return { name, samples };
  }
  return null;
}

/** @returns {Promise<Services>} */
function directoryNow() {
  const once = new AbortController();
  const services = new Promise((resolve) =>
    followDirectory(once.signal, resolve, () => resolve(new Map())),
  );
  return services.finally(() => once.abort());
}
