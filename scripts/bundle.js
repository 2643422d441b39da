// Makes what tsc cannot: the command line in a few files, since loading hundreds is most of a short command's time;
// the client for browsers; and the console. The library's other entries stay as tsc wrote them.
import { appendFileSync, chmodSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { setFlagsFromString } from "node:v8";
import { Script } from "node:vm";
import { build } from "rolldown";

const forBrowsers = {
  platform: "browser",
  plugins: [
    {
      name: "platform",
      resolveId: (id) => (id === "./platform.js" ? resolve("src/client/browser/platform.ts") : null),
    },
  ],
};

/** For bin.ts, which runs each file by itself. Code that V8 has saved cannot use `import()`, so it is handed a function. */
const asFunctions = {
  name: "as functions",
  generateBundle(_options, files) {
    for (const chunk of Object.values(files)) {
      const code = chunk.code.replaceAll(/\bimport\((?="[^"]+"\))/g, "importPackage(");
      chunk.code = `(function (exports, require, module, __filename, importPackage) {${code}\n})`;
    }
  },
};

/** All of it is compiled, since it is not known which functions a command will run. */
function saveCompiled(filename) {
  setFlagsFromString("--no-lazy");
  const script = new Script(readFileSync(filename, "utf8"), { filename });
  // V8 takes saved code only under the flags that it was saved with.
  setFlagsFromString("--lazy");
  writeFileSync(`${filename}.cache`, script.createCachedData());
}

const seldomUsed = ["@simplewebauthn/server", "openid-client", "mqtt"];

for (const folder of ["dist/apps", "dist/cli", "dist/console", "dist/client/browser/chunks"])
  rmSync(folder, { recursive: true, force: true });
const [cli, , page] = await Promise.all([
  build({
    input: "src/apps/cli/main.ts",
    platform: "node",
    // The first ones find files of their own at run time.
    external: [
      "level",
      "@grpc/grpc-js",
      "pino",
      "prom-client",
      "ws",
      "jsonc-parser",
      "protobufjs",
      "@lydell/node-pty",
      "@photostructure/sqlite",
      /^@nats-io\//,
      ...seldomUsed,
    ],
    plugins: [asFunctions],
    // A module that is imported both ways still runs only when it is first needed.
    checks: { ineffectiveDynamicImport: false },
    output: {
      dir: "dist/apps/cli",
      format: "cjs",
      strict: true,
      comments: false,
      chunkFileNames: "[name]-[hash].js",
      strictExecutionOrder: true,
    },
  }),
  build({
    ...forBrowsers,
    input: "src/client/browser/index.ts",
    // An application's own bundler finds the packages, so that it shares one copy of Yjs with the client.
    external: (id, importer) => Boolean(importer) && /^[@a-z](?!:)/.test(id),
    output: { dir: "dist/client/browser", chunkFileNames: "chunks/[name]-[hash].js" },
  }),
  build({
    ...forBrowsers,
    input: "src/apps/console/main.tsx",
    tsconfig: "src/client/browser/tsconfig.json",
    // The console edits by path, and never loads these.
    external: [/\/(provider|document-call)\.js$/],
    output: { file: "dist/console/console.js", minify: true, codeSplitting: false },
  }),
  build({ input: "src/apps/cli/bin.ts", platform: "node", output: { dir: "dist/cli", format: "cjs" } }),
]);
chmodSync("dist/cli/bin.js", 0o755);
// An ES module takes longer to start.
writeFileSync("dist/cli/package.json", '{ "type": "commonjs" }\n');
const chunks = new Map(cli.output.map((chunk) => [chunk.fileName, chunk]));
const usual = new Set([...chunks.values()].filter(({ name }) => ["main", "client", "config"].includes(name)));
for (const { imports } of usual) for (const name of imports) if (chunks.has(name)) usual.add(chunks.get(name));
for (const { fileName } of usual) saveCompiled(join("dist/apps/cli", fileName));
for (const name of ["index.html", "console.css", "icon.svg"])
  cpSync(join("src/apps/console", name), join("dist/console", name));
appendFileSync("dist/console/console.css", readFileSync(new URL(import.meta.resolve("@xterm/xterm/css/xterm.css"))));

// The bundles hold copies of other people's packages, whose licences must go with them.
const modules = [cli, page].flatMap(({ output }) => output.flatMap((chunk) => chunk.moduleIds ?? []));
const packages = new Set(modules.flatMap((id) => /^.*node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/.exec(id)?.[0] ?? []));
const notices = [...packages].map((folder) => {
  const { name, version, license } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
  const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice|copying)/i.test(file));
  return [
    `## ${name} ${version} (${license})`,
    ...files.map((file) => readFileSync(join(folder, file), "utf8").trim()),
  ].join("\n\n");
});
writeFileSync("dist/NOTICES.md", `# Packages that are bundled here\n\n${notices.sort().join("\n\n")}\n`);
