import { invalid } from "../../base/errors.js";
import { version } from "../../base/version.js";
import { each } from "./arguments.js";
import { addAuthCommand } from "./auth.js";
import { CliCommand } from "./command.js";
import { addCompletionCommand } from "./completion.js";
import { addCredentialCommands } from "./credentials.js";
import { addDatabaseCommands } from "./databases/commands.js";
import { addSqlCommand } from "./databases/sql.js";
import { addDoctorCommand } from "./doctor.js";
import { addDocumentCommands } from "./documents/commands.js";
import { addExamples } from "./examples.js";
import { addFleetCommands } from "./fleet/commands.js";
import { addGetCommands } from "./get.js";
import { addGuestCommands } from "./guests.js";
import { addIdentityCommands } from "./identities.js";
import { addIssuerCommands } from "./logins/issuers.js";
import { addLoginCommands } from "./logins/login.js";
import { addRoleCommands } from "./logins/roles.js";
import { addTokenCommands } from "./logins/token.js";
import { addUserCommands } from "./logins/users.js";
import { addMaintenanceCommands } from "./maintenance.js";
import { addMeshCommand } from "./mesh.js";
import { addMoveCopyCommands } from "./move-copy.js";
import { addNodeCommands } from "./node.js";
import { addPolicyCommands } from "./policy.js";
import { addPoolCommands } from "./pool.js";
import { addProxyCommand } from "./proxy.js";
import { addPublishCommands } from "./publish.js";
import { addPutCommand } from "./put.js";
import { addRelayCommands } from "./relays.js";
import { addResourceCommands } from "./resources.js";
import { addRunCommand } from "./secrets/run.js";
import { addSecretCommands } from "./secrets/secret.js";
import { addTransitCommands } from "./secrets/transit.js";
import { addServeCommand } from "./serve.js";
import { addExposeCommand } from "./services/expose.js";
import { addForwardCommands } from "./services/forward.js";
import { addShellCommand } from "./services/shell.js";
import { addShareCommands } from "./share.js";
import { addStatusCommand } from "./status.js";
import { addStorageCommands } from "./storage.js";
import { addSyncCommand } from "./sync.js";
import { addUnshareCommand } from "./unshare.js";
import { addVersionsCommand } from "./versions.js";
import { addWatchCommands } from "./watch.js";
import { addWebCommands } from "./web.js";
import { addWireCommands } from "./wires/commands.js";
import { addQueryCommand } from "./wires/query.js";

const sections = {
  "The node:": [addServeCommand, addNodeCommands, addMaintenanceCommands],
  "Joining:": [addAuthCommand, addGuestCommands, addIdentityCommands, addCredentialCommands],
  "A fleet:": [addFleetCommands],
  "Logins:": [addLoginCommands, addTokenCommands, addUserCommands, addRoleCommands, addIssuerCommands],
  "Secrets:": [addSecretCommands, addRunCommand, addTransitCommands],
  "Resources:": [addResourceCommands, addMoveCopyCommands, addWatchCommands],
  "Wires:": [addWireCommands, addQueryCommand],
  "Databases:": [addDatabaseCommands, addSqlCommand],
  "Documents:": [addDocumentCommands],
  "Files:": [addPutCommand, addGetCommands, addSyncCommand, addVersionsCommand, addStorageCommands],
  "Relays and tunnels:": [
    addRelayCommands,
    addPoolCommands,
    addStatusCommand,
    addDoctorCommand,
    addMeshCommand,
    addProxyCommand,
  ],
  "Services:": [addExposeCommand, addForwardCommands, addShellCommand],
  "The web:": [addWebCommands, addPublishCommands],
  "Access:": [addShareCommands, addUnshareCommand, addPolicyCommands],
  "Your own shell:": [addCompletionCommand],
};

/** These work on this machine, or on the configuration itself. */
const withoutNode = ["serve", "restore", "pool init", "completion", "auth", "login", "logout", "rotate-key"];

/** Every command, with its help. */
export function makeProgram(): CliCommand {
  const program = new CliCommand("voltmesh")
    .description("Run a Volt node, or use one. Name a resource by its path from your home, by @alias or by id.")
    .version(version)
    .option(
      "-c, --config <file>",
      "the client configuration (default: ./volt.config.json, then the local node's owner)",
    )
    .option("--node <name>", "call this device of your fleet, instead of the configuration's node", each)
    .option("--json", "print results as JSON, one value a line")
    .configureHelp({ showGlobalOptions: true })
    .hook("preAction", (_, command) => {
      const path = [command.parent?.parent && command.parent.name(), command.name()].filter(Boolean).join(" ");
      if (program.opts().node && withoutNode.includes(path)) throw invalid("--node", `does not go with \`${path}\``);
    });

  for (const [heading, adders] of Object.entries(sections)) {
    program.commandsGroup(heading);
    for (const add of adders) add(program);
  }

  addExamples(program);
  return program;
}
