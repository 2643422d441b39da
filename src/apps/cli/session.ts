import { X509Certificate } from "node:crypto";
import { existsSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import type { Command } from "commander";
import { Code, failedPrecondition, hasCode, invalid, messageOf, notFound, VoltError } from "../../base/errors.js";
import { replaceFile } from "../../base/fs/disk.js";
import type { VoltClient } from "../../client/client.js";
import type { ClientConfig } from "../../client/config.js";
import type { DirectoryOptions } from "../../client/fleet/directory.js";
import { tokenTime } from "./token-clock.js";

export const defaultDataDir = "data";
export const defaultConfigPath = "volt.config.json";

const renewWithinMs = 30 * 24 * 60 * 60 * 1000;

export interface CommonOptions {
  readonly config?: string;
  readonly json?: boolean;
  readonly node?: string[] | undefined;
}

/** A configuration and its file. */
export interface ConfigFile {
  readonly path: string;
  readonly config: ClientConfig;
  /** The passphrase that its key was decrypted with. */
  readonly passphrase?: string | undefined;
  /** Set if `config` is not the file's own, but is for this device of its fleet. */
  readonly node?: string;
}

/** Runs a command's work with a client, and closes it. */
export async function withClient(
  command: Command,
  work: (client: VoltClient, json: boolean, file: ConfigFile) => Promise<void>,
  askPassphrase?: () => Promise<string | undefined>,
): Promise<void> {
  const { config: given, json = false, node } = command.optsWithGlobals<CommonOptions>();
  const { VoltClient } = await import("../../client/client.js");
  const path = given ?? findConfig();
  const own = await openConfig(path, renewed, askPassphrase);
  if (!own.config.credential?.session_id)
    throw failedPrecondition(`${path} has not joined its node yet; run \`voltmesh auth\``);
  // To `query`, the flag chooses among the nodes that it asks.
  const file = await forNode(own, command.name() === "query" ? undefined : node).catch(explainEnd(own));
  const client = new VoltClient(file.config, { onLogin: saveLogin(path), now: tokenTime });
  await work(client, json, file)
    .catch(explainEnd(file))
    .finally(() => client.close());
}

/** If it cannot be saved, the next command logs in again too. */
const saveLogin =
  (path: string) =>
  (config: ClientConfig): Promise<void> =>
    saveConfig({ path, config }).catch(() => {});

/** How to ask a configuration's controller, and where to remember its answers. */
export async function directoryOptions({ path }: ConfigFile): Promise<DirectoryOptions> {
  const { cacheFileBeside } = await import("../../client/fleet/directory.js");
  return { cacheFile: cacheFileBeside(path), onLogin: saveLogin(path) };
}

/** If the configuration's node has a fleet, its devices can then be reached while the controller is away. */
export async function rememberDevices(file: ConfigFile): Promise<void> {
  const { locateDevices } = await import("../../client/fleet/directory.js");
  await locateDevices(file.config, "", await directoryOptions(file)).catch(() => {});
}

/** The configuration for the device that `--node` names, if it was given. */
export async function forNode(file: ConfigFile, [node, other]: readonly string[] = []): Promise<ConfigFile> {
  if (node === undefined) return file;
  if (other !== undefined) throw invalid("--node", "can be given only once, except to `query`");
  const { configForNode } = await import("../../client/fleet/node-config.js");
  const config = await configForNode(file.config, node, await directoryOptions(file)).catch((error: unknown) => {
    const isInNoFleet = hasCode(error, Code.Unimplemented) || messageOf(error).startsWith("this node is not a fleet's");
    throw isInNoFleet
      ? failedPrecondition(`--node needs a fleet, and the node of ${file.path} belongs to none`)
      : error;
  });
  return { ...file, config, node };
}

/** For `catch`: says what to do about a session that has ended. */
function explainEnd(file: ConfigFile): (error: unknown) => never {
  return (error) => {
    if (!hasCode(error, Code.Unauthenticated) || !error.message.endsWith("session invalid")) throw error;
    const why = /the session is \w+/.exec(error.message)?.[0] ?? "the node no longer has your session";
    throw new VoltError(error.code, `${why}; ${recoveryAdvice(file, /revoked|rejected/.test(why))}`);
  };
}

function recoveryAdvice(file: ConfigFile, isRevoked: boolean): string {
  if (file.node) return `the fleet or its owner no longer lets you into ${file.node}`;
  if (isOwnersFile(file)) return "restart the node, which then gives its owner a new key";
  if (file.config.login) return "`voltmesh login` asks for a new one";
  return isRevoked ? "only the node's owner can approve it again" : "`voltmesh auth` asks for a new one";
}

/** Reads a configuration, and decrypts its key if need be. Only one that is not encrypted goes through `prepare`. */
export async function openConfig(
  path: string,
  prepare = async (file: ConfigFile): Promise<ConfigFile> => file,
  askPassphrase?: () => Promise<string | undefined>,
): Promise<ConfigFile> {
  const { isLocked, readConfig, unlocked } = await import("../../client/config.js");
  const config = await readConfig(path);
  if (!isLocked(config)) return prepare({ path, config });
  const { askSecrets, readSecretFile } = await import("./prompts.js");
  const { VOLTMESH_PASSPHRASE: given, VOLTMESH_PASSPHRASE_FILE: file } = process.env;
  const ask = async (): Promise<string | undefined> =>
    process.stdin.isTTY ? (await askSecrets([`The passphrase of ${path}: `]))[0] : undefined;
  const passphrase = file ? await readSecretFile(file) : given || (await (askPassphrase ?? ask)());
  return { path, config: unlocked(config, passphrase, path), passphrase };
}

export function saveConfig({ path, config }: ConfigFile): Promise<void> {
  return replaceFile(path, `${JSON.stringify(config, null, 2)}\n`, 0o600);
}

/** The node writes that file itself. */
export function isOwnersFile({ path, config, node }: ConfigFile): boolean {
  return !node && basename(path) === "owner.json" && config.client_name === "owner";
}

/** Renews an expiring certificate, for other clients that share the file. A failure is left to the command. */
async function renewed(file: ConfigFile): Promise<ConfigFile> {
  try {
    const { cert, identity_did } = file.config.credential ?? {};
    if (
      !cert ||
      !identity_did ||
      isOwnersFile(file) ||
      Date.parse(new X509Certificate(cert).validTo) - Date.now() > renewWithinMs
    )
      return file;
    const { config } = await (await import("../../client/join.js")).join(file.config);
    if (config.credential?.session_id !== file.config.credential?.session_id || !config.credential?.cert) return file;
    await saveConfig({ ...file, config });
    return { ...file, config };
  } catch {
    return file;
  }
}

/** The files that a download must leave alone: the command's own key, and the folder of a node on this machine. */
export function pathsInUse(file: ConfigFile): string[] {
  const folders = [process.env.VOLTMESH_DATA || defaultDataDir, dirname(file.path)];
  return [file.path, ...folders.filter((folder) => existsSync(join(folder, "node.key")))];
}

export function findConfig(): string {
  const candidates = [defaultConfigPath, join(process.env.VOLTMESH_DATA || defaultDataDir, "owner.json")];
  const found = candidates.find((path) => existsSync(path));
  if (found) return found;
  const advice = "pass -c FILE, join a node with `voltmesh auth`, or start one with `voltmesh serve`";
  throw notFound(`there is neither ${candidates.join(" nor ")}; ${advice}`);
}
