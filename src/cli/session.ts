import { X509Certificate } from "node:crypto";
import { existsSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import type { Command } from "commander";
import type { VoltClient } from "../client/client.js";
import type { ClientConfig } from "../client/config.js";
import { Code, hasCode, VoltError } from "../errors.js";
import { replaceFile } from "../store/disk.js";

export const defaultDataDir = "data";
export const defaultConfigPath = "volt.config.json";

const renewWithinMs = 30 * 24 * 60 * 60 * 1000;

export interface CommonOptions {
  readonly config?: string;
  readonly json?: boolean;
}

/** A configuration and its file. */
export interface ConfigFile {
  readonly path: string;
  readonly config: ClientConfig;
}

/** Runs a command's work with a client, and closes it. */
export async function withClient(
  command: Command,
  work: (client: VoltClient, json: boolean, file: ConfigFile) => Promise<void>,
): Promise<void> {
  const { config: given, json = false } = command.optsWithGlobals<CommonOptions>();
  const [{ VoltClient }, { readConfig }] = await Promise.all([
    import("../client/client.js"),
    import("../client/config.js"),
  ]);
  const path = given ?? findConfig();
  const file = await renewed({ path, config: await readConfig(path) });
  if (!file.config.credential?.session_id)
    throw new VoltError(Code.FailedPrecondition, `${path} has not joined its node yet; run \`voltmesh auth\``);
  const client = new VoltClient(file.config);
  try {
    await work(client, json, file);
  } catch (error) {
    if (!hasCode(error, Code.Unauthenticated) || !error.message.endsWith("session invalid")) throw error;
    const why = /the session is \w+/.exec(error.message)?.[0] ?? "the node no longer has your session";
    const advice = /revoked|rejected/.test(why)
      ? "only the node's owner can approve it again"
      : "`voltmesh auth` asks for a new one";
    throw new VoltError(error.code, `${why}; ${advice}`);
  } finally {
    client.close();
  }
}

export function saveConfig({ path, config }: ConfigFile): Promise<void> {
  return replaceFile(path, `${JSON.stringify(config, null, 2)}\n`, 0o600);
}

/** The node writes that file itself. */
export function isOwnersFile({ path, config }: ConfigFile): boolean {
  return basename(path) === "owner.json" && config.client_name === "owner";
}

/** These commands need no certificate, but other clients that share the file do. A failure is left to the command to meet. */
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
    const { config } = await (await import("../client/join.js")).join(file.config);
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
  throw new VoltError(Code.NotFound, `there is neither ${candidates.join(" nor ")}; ${advice}`);
}
