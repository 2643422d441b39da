import { existsSync } from "node:fs";
import { hostname } from "node:os";
import { type Command, Option } from "commander";
import { Code, VoltError } from "../errors.js";
import { replaceFile } from "../store/disk.js";
import { emit, emitJson, printable, tell } from "./output.js";
import { type CommonOptions, defaultConfigPath } from "./session.js";

interface AuthOptions extends CommonOptions {
  readonly challenge?: string;
  readonly name?: string;
  readonly via?: string;
}

export function addAuthCommand(program: Command): void {
  program
    .command("auth")
    .description("join a node, and save the key and the session in the client configuration")
    .argument("<volt.json>", "the node's contact file")
    .addOption(new Option("--challenge <code>", "the node's challenge code").env("VOLTMESH_CHALLENGE"))
    .option("--name <text>", "your name on the node, and your home folder's (default: this machine's host name)")
    .option("--via <file>", "reach the node through the relay with this volt.json")
    .action((file: string, _options, command: Command) => auth(file, command.optsWithGlobals<AuthOptions>()));
}

async function auth(
  file: string,
  { config: path = defaultConfigPath, challenge, name, via, json }: AuthOptions,
): Promise<void> {
  const [{ readConfig, readContact, readRelayContact }, { join }] = await Promise.all([
    import("../client/config.js"),
    import("../client/join.js"),
  ]);
  const contact = await readContact(file);
  const existing = existsSync(path) ? await readConfig(path) : undefined;
  if (existing && existing.volt.id !== contact.volt.id) {
    throw new VoltError(Code.AlreadyExists, `${path} holds your key for another node; name a new file with -c`);
  }
  const volt = via ? { ...contact.volt, relay: await readRelayContact(via) } : contact.volt;
  const code = challenge || contact.code;
  const { config, approved } = await join(
    { ...existing, client_name: name ?? existing?.client_name ?? hostname(), volt },
    { code },
  );
  await replaceFile(path, `${JSON.stringify(config, null, 2)}\n`, 0o600);
  if (!approved) {
    const why = code ? "the node did not take that challenge code" : "the node has not approved you";
    throw new VoltError(
      Code.PermissionDenied,
      `${why}, so your session is pending; ask its owner for the code, and run this again with --challenge`,
    );
  }
  const { identity_did = "", session_id } = config.credential ?? {};
  if (json) return emitJson({ identity_did, session_id, config: path });
  tell(`Joined ${volt.display_name ?? volt.id}. ${path} holds your key: keep it private.`);
  await emit(`${printable(identity_did)}\n`);
}
