// A request as a curl command or a Python script. Whatever the values hold, they stay quoted.

import { pathOf } from "../node.js";
import { isContainer } from "../values.js";

export const SNIPPETS = { curl: asCurl, Python: asPython };

const shellWord = (/** @type {string} */ text) => `'${text.replaceAll("'", "'\\''")}'`;

/** @type {(service: Service, message: string, body: object) => string} */
function asCurl({ name, session }, message, body) {
  const lines = [
    `curl ${shellWord(`${location.origin}${pathOf(name)}:${message}`)}`,
    session.name && '-H "Authorization: Bearer $DSSP_TOKEN"',
    `-H 'Content-Type: application/json'`,
    `-d ${shellWord(JSON.stringify(body))}`,
  ];
  return lines.filter(Boolean).join(" \\\n  ");
}

/** @type {typeof asCurl} */
function asPython({ name }, message, body) {
  return [
    "import dssp",
    "",
    `with dssp.connect_blocking(${python(location.origin + pathOf(name))}) as service:`,
    `    print(service.call(${python(message)}, ${python(body)}))`,
  ].join("\n");
}

/** @type {(value: unknown) => string} */
function python(value) {
  if (Array.isArray(value)) return `[${value.map(python).join(", ")}]`;
  if (isContainer(value)) {
    const entries = Object.entries(value).filter(([, entry]) => entry !== undefined);
    return `{${entries.map(([key, entry]) => `${python(key)}: ${python(entry)}`).join(", ")}}`;
  }
  if (typeof value === "boolean") return value ? "True" : "False";
  return value === null ? "None" : JSON.stringify(value);
}
