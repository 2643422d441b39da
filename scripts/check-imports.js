// Holds the imports between the folders of src/ to an allow-list. A folder that is not listed may import nothing.
import { readdirSync, readFileSync } from "node:fs";
import { posix } from "node:path";

/** Besides its own files, `gen` and `base`. The first place that a file is in decides, and "*" is any one folder. */
const allowed = {
  gen: [],
  base: [],
  rpc: [],
  client: ["rpc"],
  core: ["rpc"],
  "relay/hub": ["rpc", "core", "relay/*.js"],
  "relay/uplink": ["rpc", "core", "client", "relay/*.js"],
  relay: ["rpc", "core", "client"],
  "apis/*": ["rpc", "core", "relay"],
  "server/grpc": ["rpc", "server/*.js"],
  "server/http": ["rpc", "client", "core", "server/*.js"],
  server: ["rpc", "client", "core", "relay", "apis"],
  "apps/console": ["rpc", "client"],
  "apps/cli": ["rpc", "client", "server/index.js"],
};
const runsInBrowsers = /^(client\/browser|apps\/console)\//;

/** The part of the path that the place matches, if it does. */
function within(place, path) {
  return new RegExp(`^${place.replaceAll(".", "\\.").replaceAll("*", "[^/]+")}(?=/|$)`).exec(path)?.[0];
}

function isAllowed(file, specifier) {
  if (!specifier.startsWith(".")) return !(specifier.startsWith("node:") && runsInBrowsers.test(file));
  const place = Object.keys(allowed).find((each) => within(each, file));
  const target = posix.join(posix.dirname(file), specifier);
  return place && [within(place, file), "gen", "base", ...allowed[place]].some((each) => within(each, target));
}

for (const name of readdirSync("src", { recursive: true }).filter((each) => /\.tsx?$/.test(each))) {
  const file = name.replaceAll("\\", "/");
  for (const [, specifier] of readFileSync(`src/${file}`, "utf8").matchAll(/(?:from |import[ (])"([^"]+)"/g)) {
    if (isAllowed(file, specifier)) continue;
    console.error(`src/${file} may not import ${specifier}; see docs/architecture.md`);
    process.exitCode = 1;
  }
}
