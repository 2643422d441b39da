// Prints docs/limits.md, from the values and comments of `defaultLimits`. It reads the source, and so needs no build.
import { readFileSync } from "node:fs";

const source = readFileSync(new URL("../src/base/limits.ts", import.meta.url), "utf8");
// From the constants to the end of the object, the file is plain JavaScript.
const [declarations, body] = source.match(/^const .*?defaultLimits = \{\n(.*?)^\};/ms);
const { defaultLimits } = await import(`data:text/javascript,${encodeURIComponent(declarations)}`);

const sizeUnits = { MiB: 2 ** 20, KiB: 2 ** 10, bytes: 1 };
const timeUnits = { days: 86_400_000, h: 3_600_000, min: 60_000, s: 1000, ms: 1 };

function formatValue(name) {
  const value = defaultLimits[name];
  if (!/(Bytes|Ms)(Per|$)/.test(name)) return value.toLocaleString("en-US");
  const units = Object.entries(name.endsWith("Ms") ? timeUnits : sizeUnits);
  const [unit, size] = units.find(([unit, size]) => value % size === 0 && !(unit === "days" && value === size));
  return `${(value / size).toLocaleString("en-US")} ${unit}`;
}

console.log(`<!-- Generated from src/base/limits.ts by \`npm run generate\`. -->

# Limits

Past a limit, a call fails with \`RESOURCE_EXHAUSTED\` and the limit's name, unless its row says otherwise. To change limits:

\`\`\`sh
voltmesh serve --limit maxRequestBytes=16M --limit handshakeMs=10s
\`\`\`

Sizes take \`K\`, \`M\`, \`G\` or \`T\`, and times take \`ms\`, \`s\`, \`m\`, \`h\` or \`d\`. Clients and other nodes keep their own values.`);

for (const [, heading, comment, name] of body.matchAll(/^ {2}(?:\/\/ ([^\n]+)|\/\*\*(.*?)\*\/\s+(\w+):)/gms)) {
  if (heading) console.log(`\n## ${heading}\n\n| Limit | Default | Meaning |\n| --- | --- | --- |`);
  else console.log(`| \`${name}\` | ${formatValue(name)} | ${comment.replace(/\n +\*/g, "").trim()} |`);
}
