import { createWriteStream } from "node:fs";
import { rename } from "node:fs/promises";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { AdminAPI, PolicyDecision, TreeAPI, VoltAPI, type VoltClient } from "voltmesh";
import * as Y from "yjs";
import type { Cluster } from "./cluster.js";
import { Dice } from "./dice.js";
import type { History, Kind, Span } from "./history.js";
import { contentFor, databaseIds, keysOf, logId, pair, readers, synapseId, wireId } from "./subjects.js";

export type Step = (owner: VoltClient, dice: Dice) => Promise<unknown>;

/** Shorter than some pauses and stalls, so that writes land after their callers have given up. */
export const within = (ms = 2000): { signal: AbortSignal } => ({ signal: AbortSignal.timeout(ms) });
const editsPerDocument = 50;

/** A producer sends its batch again after a break. A plain publisher cannot. */
export async function publish({ wires }: VoltClient, value: string, dice: Dice): Promise<void> {
  const sender = await (dice.between(0, 3) === 0
    ? wires.publisher(wireId, within())
    : wires.producer(wireId, { retryMs: 5000, ...within(5000) }));
  await ("publish" in sender ? sender.publish(value) : sender.send(value));
  await sender.close();
}

/** Clients of every kind, each in a loop, directly and through relays. */
export class Clients {
  /** Each key that is made on the way, and when it could first be read. */
  readonly madeKeys: { readonly kind: Kind; readonly key: string; readonly sinceMs: number }[] = [];
  /** When the latest whole backup was taken. */
  backup: Span | undefined;
  readonly #loops: Promise<void>[] = [];
  #isStopping = false;
  #edits = 0;
  #rounds = 0;
  #batches = 0;

  constructor(
    private readonly cluster: Pick<Cluster, "owners" | "guests" | "guest">,
    private readonly history: History,
    private readonly backupPath: string,
  ) {}

  start(seed: string, backupEveryMs: number): void {
    const { history } = this;
    const register =
      (kind: Kind, write: (owner: VoltClient, key: string, value: string) => Promise<unknown>): Step =>
      (owner, dice) => {
        const key = dice.pick(keysOf(kind));
        return dice.between(0, 1)
          ? history.write(kind, key, (value) => write(owner, key, value))
          : history.read(kind, key, () => readers[kind](owner, key, within()));
      };
    const twice: Step[] = [
      register("resource", (owner, id, description) =>
        owner.service(VoltAPI).saveResource({ resource: { id, name: id, description } }, within()),
      ),
      register("file", (owner, id, value) => owner.files.upload(id, contentFor(value), within())),
      register("path", (owner, id, value) => owner.documents.set(synapseId, id, "$.state.value", value, within())),
      (owner, dice) => history.write("message", wireId, (value) => publish(owner, value, dice)),
      (_, dice) => this.#probeShare(dice),
      (owner, dice) => this.#useDatabase(owner, dice),
    ];
    const once: Step[] = [
      (owner) => history.write("append", logId, (value) => owner.files.append(logId, `${value}\n`, within())),
      register("secret", (owner, name, value) => owner.secrets.put(name, value, within())),
      (owner) => this.#edit(owner),
      (owner) => this.#batch(owner),
      (owner, dice) => this.#shareAndRevoke(owner, dice),
      (owner) => this.consume(owner, 200),
      (owner) => this.backUp(owner).then(() => this.#rest(this.backup ? backupEveryMs : 0)),
    ];
    for (const [index, step] of [...twice, ...twice, ...once].entries())
      this.#loops.push(this.#repeat(step, new Dice(`${seed} ${index}`)));
  }

  /** Repeats one more step, with this long between. */
  add(step: Step, seed: string, restMs: number): void {
    const resting: Step = (owner, dice) => step(owner, dice).then(() => this.#rest(restMs));
    this.#loops.push(this.#repeat(resting, new Dice(seed)));
  }

  async stop(): Promise<void> {
    this.#isStopping = true;
    await Promise.all(this.#loops);
  }

  /** Reads on under the consumer's name. */
  consume(owner: VoltClient, limit?: number): Promise<boolean> {
    return this.history.attempt("the consumer", async () => {
      const consumer = await owner.wires.consumer(wireId, {
        name: "reader",
        mode: "standby",
        limit,
        ...within(limit ? 2000 : 60_000),
      });
      for await (const message of consumer) {
        this.history.delivered.add(Buffer.from(message.payload).toString());
        consumer.ack(message);
      }
    });
  }

  backUp(owner: VoltClient): Promise<boolean> {
    return this.history.attempt("a backup", async () => {
      const startMs = performance.now();
      const partial = `${this.backupPath}.part`;
      async function* blocks(): AsyncIterable<Uint8Array> {
        for await (const { block } of owner.service(AdminAPI).backUp({}, within(20_000))) yield block;
      }
      await pipeline(blocks, createWriteStream(partial));
      const endMs = performance.now();
      await rename(partial, this.backupPath);
      this.backup = { startMs, endMs };
    });
  }

  async #repeat(step: Step, dice: Dice): Promise<void> {
    while (!this.#isStopping) {
      await step(dice.pick(this.cluster.owners), dice);
      await sleep(dice.between(0, 60));
    }
  }

  async #rest(ms: number): Promise<void> {
    for (const untilMs = performance.now() + ms; !this.#isStopping && performance.now() < untilMs; ) await sleep(50);
  }

  /** Each time from an empty Y.Doc, which cannot bring back what the node has lost. */
  async #edit(owner: VoltClient): Promise<void> {
    const key = `edit-${Math.floor(this.#edits / editsPerDocument)}`;
    if (this.#edits++ % editsPerDocument === 0) this.madeKeys.push({ kind: "edit", key, sinceMs: 0 });
    await this.history.write("edit", key, async (value) => {
      const doc = new Y.Doc({ guid: key });
      const sync = await owner.documents.sync(synapseId, doc, within());
      doc.getMap("edits").set(value, true);
      await sync.close();
    });
  }

  /** Each write adds its value to two tables, in one transaction. */
  #useDatabase({ databases }: VoltClient, dice: Dice): Promise<boolean> {
    const inserts = (value: string): string[] => [
      `INSERT INTO first VALUES ('${value}', randomblob(${dice.between(1, 2000)}))`,
      `INSERT INTO second VALUES ('${value}')`,
    ];
    const inSteps = async (value: string, query: (sql: string) => Promise<unknown>): Promise<void> => {
      for (const sql of inserts(value)) await query(sql);
    };
    const databaseId = dice.pick(databaseIds);
    const choice = dice.between(0, 10);
    if (choice === 0)
      return this.history.read("row", databaseId, () =>
        readers.row(dice.pick(this.cluster.owners), databaseId, within()),
      );
    return this.history.write("row", databaseId, (value) =>
      choice % 2
        ? databases.update(databaseId, inserts(value), within())
        : databases.transaction(databaseId, (query) => inSteps(value, query), within()),
    );
  }

  async #batch(owner: VoltClient): Promise<void> {
    const description = String(++this.#batches);
    const changes = pair.map((id) => ({
      change: { case: "save", value: { resource: { id, name: id, description } } } as const,
    }));
    await this.history.attempt("a batch", () => owner.service(TreeAPI).applyChanges({ changes }, within()));
    await this.history.attempt("a read of a batch", () => this.readPair(owner));
  }

  async readPair(owner: VoltClient): Promise<void> {
    const numbers: number[] = [];
    for (const id of [...pair, pair[0]]) numbers.push(Number(await readers.resource(owner, id, within())));
    this.history.pairs.push(numbers);
  }

  /** Each resource is shared once and taken back once, so that a late write cannot be mistaken for another. */
  async #shareAndRevoke(owner: VoltClient, dice: Dice): Promise<void> {
    const api = owner.service(VoltAPI);
    const id = `share-${this.#rounds++}`;
    const subject = { case: "identityDid", value: this.cluster.guest.credential?.identity_did ?? "" } as const;
    const decide = (decision: PolicyDecision) => () =>
      api.saveAccess({ access: { resourceId: id, subject, access: "read", decision } }, within());
    if (
      !(await this.history.attempt("a creation", () =>
        api.saveResource({ create: true, resource: { id, name: id } }, within()),
      ))
    )
      return;
    if (!(await this.history.write("share", id, decide(PolicyDecision.PERMIT), "shared"))) return;
    this.madeKeys.push({ kind: "share", key: id, sinceMs: performance.now() });
    await sleep(dice.between(0, 200));
    await this.history.write("share", id, decide(PolicyDecision.DENY), "revoked");
  }

  async #probeShare(dice: Dice): Promise<void> {
    const { kind, key } = this.madeKeys.at(-dice.between(1, 4)) ?? {};
    if (kind === "share" && key)
      await this.history.read(kind, key, () => readers.share(dice.pick(this.cluster.guests), key, within()));
  }
}
