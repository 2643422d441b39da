// Joins the command line's hundreds of modules into a few files, since loading them is most of a short command's time.
// The library's entries stay as tsc wrote them.
import { chmodSync, rmSync } from "node:fs";
import { build } from "rolldown";

rmSync("dist/cli", { recursive: true, force: true });
await build({
  input: "src/cli/bin.ts",
  platform: "node",
  // These find files of their own at run time.
  external: ["classic-level", "@grpc/grpc-js", "pino"],
  output: { dir: "dist/cli", chunkFileNames: "chunks/[name]-[hash].js", sourcemap: true, strictExecutionOrder: true },
});
chmodSync("dist/cli/bin.js", 0o755);
