import { VoltAPI, type VoltClient, WireAPI } from "voltmesh";
import { checks } from "./checks.js";
import { publish, within } from "./clients.js";
import type { Feature, Stage } from "./feature.js";
import { History, initial } from "./history.js";
import { patiently } from "./read-back.js";
import { readers, wireId } from "./subjects.js";

const key = "subject";

/** Both members take writes to one resource, one secret and one wire. They are held to the checks of a node. */
export async function pool({ cluster }: Stage): Promise<Feature> {
  const history = new History();
  const members = cluster.members.map(({ owner, links }) =>
    cluster.client(owner, { address: links[0]?.address ?? "", addresses: [] }),
  );
  const [first] = members as [VoltClient];
  const save = (member: VoltClient, id: string, description: string, create = false): Promise<unknown> =>
    member.service(VoltAPI).saveResource({ create, resource: { id, name: id, description } }, within(5000));
  for (const id of [key, "barrier"]) await save(first, id, initial, true);
  await first.secrets.put("secret", initial);
  await first.service(WireAPI).saveWire({ create: true, resource: { id: wireId, name: wireId }, persist: true });

  /** A member's copy can lag, until it has made a write of its own. */
  function read(member: VoltClient, kind: "resource" | "secret" | "message", name: string): Promise<boolean> {
    return history.read(kind, name, async () => {
      await save(member, "barrier", String(performance.now()));
      return readers[kind](member, name, within(kind === "message" ? 60_000 : 2000));
    });
  }
  const { resourcesKeepWrites, secretsKeepWrites, wiresHaveEachMessageOnce, failuresAreHonest } = checks;
  return {
    step(_client, dice) {
      const member = dice.pick(members);
      return dice.pick([
        () => history.write("resource", key, (value) => save(member, key, value)),
        () => history.write("secret", "secret", (value) => member.secrets.put("secret", value, within())),
        () => history.write("message", wireId, (value) => publish(member, value, dice)),
        () => read(member, "resource", key),
        () => read(member, "secret", "secret"),
      ])();
    },
    async verdict() {
      const wrong: string[] = [];
      for (const member of members) {
        const readAll = async (): Promise<boolean> =>
          (await read(member, "resource", key)) &&
          (await read(member, "secret", "secret")) &&
          read(member, "message", wireId);
        if (!(await patiently(readAll))) wrong.push("a member could not be read");
      }
      if (!history.writes.some(({ endMs }) => Number.isFinite(endMs))) wrong.push("no write was acknowledged");
      const judges = [resourcesKeepWrites, secretsKeepWrites, wiresHaveEachMessageOnce, failuresAreHonest];
      return [...wrong, ...judges.flatMap((check) => check(history))];
    },
  };
}
