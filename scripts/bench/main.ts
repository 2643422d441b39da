// npm run bench -- [SUITE] [ARGUMENT…]. With no suite it runs the comparison with peers. docs/performance.md has the methods.
const suites = new Map<string, () => Promise<unknown>>([
  ["relay", () => import("./relay.js")],
  ["files", () => import("./files.js")],
  ["wires", () => import("./wires.js")],
  ["documents", () => import("./documents.js")],
  ["pool", () => import("./pool/main.js")],
]);

const suite = suites.get(process.argv[2] ?? "");
// Each reads its own arguments.
if (suite) process.argv.splice(2, 1);
await (suite ? suite() : import("./versus/main.js"));
