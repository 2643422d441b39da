#!/usr/bin/env node
import { Command } from "commander";
import { messageOf, systemCode } from "../errors.js";
import { version } from "../version.js";
import { addAuthCommand } from "./auth.js";
import { addCredentialCommands } from "./credentials.js";
import { addDoctorCommand } from "./doctor.js";
import { addDocumentCommands } from "./documents/commands.js";
import { addForwardCommands } from "./forward.js";
import { addGetCommands } from "./get.js";
import { addGuestCommands } from "./guests.js";
import { addIdentityCommands } from "./identities.js";
import { addMeshCommand } from "./mesh.js";
import { addNodeCommands } from "./node.js";
import { tell } from "./output.js";
import { addPlacementCommands } from "./placement.js";
import { addPolicyCommands } from "./policy.js";
import { addProxyCommand } from "./proxy.js";
import { addPutCommand } from "./put.js";
import { addRelayCommands } from "./relays.js";
import { addResourceCommands } from "./resources.js";
import { addServeCommand } from "./serve.js";
import { addShareCommands } from "./share.js";
import { addStatusCommand } from "./status.js";
import { addStorageCommands } from "./storage.js";
import { addSyncCommand } from "./sync.js";
import { addWatchCommands } from "./watch.js";
import { addWireCommands } from "./wires/commands.js";
import { addQueryCommand } from "./wires/query.js";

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

const sections = {
  "The node:": [addServeCommand, addNodeCommands],
  "Joining:": [addAuthCommand, addGuestCommands, addIdentityCommands, addCredentialCommands],
  "Resources:": [addResourceCommands, addPlacementCommands, addWatchCommands],
  "Wires:": [addWireCommands, addQueryCommand],
  "Documents:": [addDocumentCommands],
  "Files:": [addPutCommand, addGetCommands, addSyncCommand, addStorageCommands],
  "Relays and tunnels:": [
    addRelayCommands,
    addStatusCommand,
    addDoctorCommand,
    addMeshCommand,
    addProxyCommand,
    addForwardCommands,
  ],
  "Access:": [addShareCommands, addPolicyCommands],
};
for (const [heading, adders] of Object.entries(sections)) {
  program.commandsGroup(heading);
  for (const add of adders) add(program);
}

try {
  await program.parseAsync();
} catch (error) {
  tell(`voltmesh: ${messageOf(error)}`);
  process.exitCode = 1;
}
