import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Command } from "commander";
import type { VoltClient } from "../client/client.js";
import { Code, hasCode, VoltError } from "../errors.js";

export const defaultDataDir = "data";
export const defaultConfigPath = "volt.config.json";

export interface CommonOptions {
  readonly config?: string;
  readonly json?: boolean;
}

/** Runs a command's work with a client, and closes it. */
export async function withClient(
  command: Command,
  work: (client: VoltClient, json: boolean) => Promise<void>,
): Promise<void> {
  const { config, json = false } = command.optsWithGlobals<CommonOptions>();
  const { VoltClient } = await import("../client/client.js");
  const client = await VoltClient.fromFile(config ?? findConfig());
  try {
    await work(client, json);
  } catch (error) {
    if (!hasCode(error, Code.Unauthenticated) || !error.message.endsWith("session invalid")) throw error;
    throw new VoltError(error.code, "the node no longer has your session; `voltmesh auth` asks for a new one");
  } finally {
    client.close();
  }
}

function findConfig(): string {
  const candidates = [defaultConfigPath, join(process.env.VOLTMESH_DATA || defaultDataDir, "owner.json")];
  const found = candidates.find((path) => existsSync(path));
  if (found) return found;
  const advice = "pass -c FILE, join a node with `voltmesh auth`, or start one with `voltmesh serve`";
  throw new VoltError(Code.NotFound, `there is neither ${candidates.join(" nor ")}; ${advice}`);
}
