import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished, vi } from "vitest";
import { PoolMembers } from "../../src/core/cluster/members.js";
import { createPoolKey } from "../../src/server/index.js";
import { natsFor, poolOn } from "./nats.js";
import { clientFor, newNode, tempDir } from "./nodes.js";
import { serve, sharedAcrossTests } from "./processes.js";

/** A contact that leads to this member alone. */
export const only = ({ volt: { addresses: _, ...volt } }) => volt;

/** For a file's tests: three NATS servers that they share. */
export const sharedCluster = () => sharedAcrossTests((onEnd, context) => natsFor(context, 3, { onEnd }));

/** Members of a new pool, in this process. Each has `api`, its owner's client, and `another` starts one more. */
export async function membersOn(nats, count, settings = {}) {
  const [pool, members] = [await poolOn(nats), []];
  async function another(more) {
    const member = await newNode({ relay: "open", pool: pool(members.length), ...settings, ...more });
    members.push(Object.assign(member, { api: clientFor(member.owner) }));
    return member;
  }
  while (members.length < count) await another();
  return Object.assign([...members], { another, pool });
}

/** A member for each NATS server, each a process. */
export async function memberProcesses({ servers }, flags, onEnd) {
  const keyFile = join(tempDir(onEnd), "pool.key");
  writeFileSync(keyFile, await createPoolKey());
  const start = async ({ url }) => {
    const dataDir = tempDir(onEnd);
    return { ...(await serve(dataDir, [...flags, "--pool", url, "--pool-key", keyFile], { onEnd })), dataDir };
  };
  return Promise.all(servers.map(start));
}

export function everyMemberIsHome() {
  const spy = vi.spyOn(PoolMembers.prototype, "ownerOf").mockImplementation(function () {
    return this.self.id;
  });
  onTestFinished(() => spy.mockRestore());
}
