#!/usr/bin/env node
import { Command } from "commander";
import { messageOf, systemCode } from "../errors.js";
import { version } from "../version.js";
import { addAuthCommand } from "./auth.js";
import { addFileCommands } from "./files.js";
import { tell } from "./output.js";
import { addResourceCommands } from "./resources.js";
import { addServeCommand } from "./serve.js";
import { addShareCommand } from "./share.js";
import { addWireCommands } from "./wires.js";

// A reader such as `head` has had enough.
process.stdout.on("error", (error) => {
  if (systemCode(error) !== "EPIPE") tell(`voltmesh: cannot write the output: ${error.message}`);
  process.exit(systemCode(error) === "EPIPE" ? 0 : 1);
});

// grpc-js would repeat on stderr what our own errors say.
process.env.GRPC_VERBOSITY ??= "NONE";

const program = new Command("voltmesh")
  .description("Run a Volt node, or use one. Name a resource by its path from your home, by @alias or by id.")
  .version(version)
  .option("-c, --config <file>", "the client configuration (default: ./volt.config.json, then the local node's owner)")
  .option("--json", "print results as JSON, one value a line")
  .configureHelp({ showGlobalOptions: true });

for (const add of [
  addServeCommand,
  addAuthCommand,
  addResourceCommands,
  addFileCommands,
  addShareCommand,
  addWireCommands,
])
  add(program);

try {
  await program.parseAsync();
} catch (error) {
  tell(`voltmesh: ${messageOf(error)}`);
  process.exitCode = 1;
}
