import { open } from "node:fs/promises";
import { Code, invalid, quote, systemCode, VoltError } from "../../base/errors.js";
import { MeshAPI } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import type { PoolSettings } from "../../server/index.js";
import type { CliCommand } from "./command.js";
import { type IfMissingFlag, ifMissingOption, unlessPresent } from "./if-missing.js";
import { countText, emit, emitJson, shellWord, tell } from "./output.js";
import type { CommonOptions } from "./session.js";
import { parseSpanOrZero } from "./times.js";

export type PoolFlags = Partial<
  Record<"pool" | "poolKey" | "poolCreds" | "poolCa" | "poolCert" | "poolCertKey" | "poolReplicas", string>
>;

/** The pool options of `serve`. */
export const poolOptions = [
  ["--pool <urls>", "join a relay pool on these NATS servers, such as nats://host:4222, with commas between"],
  ["--pool-key <file>", "the pool's identity, from `voltmesh pool init`"],
  ["--pool-creds <file>", "NATS credentials, or a user's seed"],
  ["--pool-ca <file>", "the authority of the NATS servers' certificates, in PEM"],
  ["--pool-cert <file>", "a client certificate for NATS, in PEM"],
  ["--pool-cert-key <file>", "that certificate's key"],
  ["--pool-replicas <n>", "how many NATS servers keep the pool's data (default: 3 in a cluster, else 1)"],
] as const;

export async function poolIn(flags: PoolFlags): Promise<PoolSettings | undefined> {
  const { pool, poolKey, poolCreds, poolCa, poolCert, poolCertKey, poolReplicas } = flags;
  if ([pool, poolKey, poolCreds, poolCa, poolCert, poolCertKey, poolReplicas].every((flag) => flag === undefined))
    return undefined;
  if (!pool || !poolKey) throw invalid("--pool and --pool-key", "are both needed to join a pool");
  if (!poolCert !== !poolCertKey) throw invalid("--pool-cert and --pool-cert-key", "go together");
  const { readTextFile } = await import("../../client/json-file.js");
  const read = (path: string | undefined): Promise<string> | undefined => (path ? readTextFile(path) : undefined);
  return {
    servers: pool.split(/[\s,]+/).filter(Boolean),
    key: await readTextFile(poolKey),
    credentials: await read(poolCreds),
    tls: { ca: await read(poolCa), cert: await read(poolCert), key: await read(poolCertKey) },
    replicas: poolReplicas === undefined ? undefined : Number(poolReplicas),
  };
}

export function addPoolCommands(program: CliCommand): void {
  const pool = program.command("pool").description("several relays that act as one, on NATS");

  pool
    .command("init")
    .description("make a pool's identity, and print its id")
    .argument("<keyfile>", "where to write it; every member needs this file, and it is secret")
    .addOption(ifMissingOption("key file"))
    .action(async (path: string, { ifMissing }: IfMissingFlag, command: CliCommand) => {
      await writeNew(path, await (await import("../../server/index.js")).createPoolKey()).catch(
        unlessPresent(ifMissing),
      );
      const id = ((await (await import("../../client/json-file.js")).readJsonFile(path)) as { id?: unknown } | null)
        ?.id;
      if (typeof id !== "string") throw invalid(quote(path), "is there already, and is not a pool's key file");
      if (command.optsWithGlobals<CommonOptions>().json) return emitJson({ id });
      await emit(`${id}\n`);
      tell(`Start each member with: voltmesh serve --relay --pool nats://HOST:4222 --pool-key ${shellWord(path)}`);
    });

  pool
    .command("drain")
    .description("send this member's nodes and wires to the others, so that it can be stopped")
    .option("--grace <time>", "how long a node with open tunnels may stay (default: 10s)", parseSpanOrZero)
    .clientAction(async ({ client, json }, { grace }: { grace?: number }) => {
      const graceMs = grace && Math.min(Math.ceil(grace), 2 ** 32 - 1);
      const { nodes } = await client.service(MeshAPI).drainMember({ graceMs });
      if (json) await emitJson({ nodes });
      else tell(`Sent off ${countText(nodes, "node")}. The member takes none until it is started again.`);
    });
}

/** Never overwrites: an existing key file may be a running pool's only copy. */
async function writeNew(path: string, text: string): Promise<void> {
  const file = await open(path, "wx", 0o600).catch((error: unknown) => {
    if (systemCode(error) === "EEXIST") throw new VoltError(Code.AlreadyExists, `${quote(path)} is there already`);
    throw invalid(quote(path), `cannot be written (${systemCode(error)})`);
  });
  try {
    await file.writeFile(text);
    await file.sync();
  } finally {
    await file.close();
  }
}
