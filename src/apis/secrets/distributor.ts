import { Action } from "../../base/actions.js";
import { within } from "../../base/async/abort.js";
import { Notifier } from "../../base/async/notifier.js";
import { Code, hasCode, quote, VoltError } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import type { Job } from "../../core/jobs/authorization.js";
import { type PeerContact, Redialler } from "../../core/jobs/supervisor.js";
import type { Secret } from "../../gen/voltmesh/v1/secret_api_pb.js";
import type { Caller } from "../../rpc/route.js";
import type { SecretParts } from "./parts.js";
import { type FoundSecret, secretsIn } from "./paths.js";
import type { Vault } from "./vault.js";

/** A folder on another node. */
export interface Receiver {
  list(): AsyncIterable<Secret>;
  put(path: string, value: Uint8Array, origin: string): Promise<unknown>;
  delete(resourceId: string): Promise<unknown>;
}

/** Calls other nodes as this one. */
export interface Receivers {
  /** The DID in a contact. It refuses one that could not be dialled. */
  idOf(voltJson: string): string;
  /** Joins the node. All of it closes with the signal. */
  open(contact: PeerContact, folderId: string, signal: AbortSignal): Promise<Receiver>;
}

export interface DistributionRecord extends PeerContact {
  readonly id: string;
  readonly maker: Caller;
  readonly resourceId: string;
  /** The resource's name when it began, so that renaming it here does not move it there. */
  readonly name: string;
  readonly nodeId: string;
  readonly targetId: string;
  /** It has ended, and its copies are yet to be deleted. */
  readonly withdrawn: boolean;
}

export function jobOf({ resourceId, nodeId, maker }: DistributionRecord): Job {
  return { kind: "secret distribution", resourceId, nodeId, maker };
}

/**
 * Keeps one node's copies like their originals. Each copy's `origin` says which version of what it is, so this end
 * remembers nothing: a crash, or a restored backup on either side, is mended by comparing again.
 */
export class Distributor {
  /** The other node has taken each change. */
  current = false;
  readonly #redialler: Redialler;
  #changes = 0;
  #wakeup: Notifier | undefined;

  constructor(
    private readonly parts: SecretParts,
    private readonly vault: Vault,
    private readonly peers: Receivers,
    readonly record: DistributionRecord,
    /** The last copy has been deleted. */
    private readonly onWithdrawn: () => Promise<void>,
  ) {
    this.#redialler = new Redialler(parts.limits, {
      attempt: (attempt) => this.#supply(attempt),
      afterAttempt: (lastedMs) => {
        this.current = false;
        return lastedMs;
      },
      onNewError: (cause) =>
        parts.log.warn({ distribution: record.id, cause }, "secrets are not being distributed; will keep trying"),
    });
  }

  get lastError(): string {
    return this.#redialler.lastError;
  }

  /** A bound function, so that a commit with many changes can run it once. */
  readonly noteChange = (): void => {
    this.current = false;
    this.#changes++;
    this.#wakeup?.notify();
  };

  close(): Promise<void> {
    return this.#redialler.close();
  }

  async #supply(attempt: AbortController): Promise<void> {
    const { store, policy, mandates, limits } = this.parts;
    const { record } = this;
    const check = (): void => policy.requirePrivilege(store, record.maker, "volt:distribute-secret");
    // Asking for copies to be deleted gives nothing away, so even a revoked node is asked.
    if (!record.withdrawn) mandates.hold(jobOf(record), attempt, check);
    const ask = <T>(work: () => Promise<T>): Promise<T> => this.#redialler.opening(attempt, work);
    const receiver = await ask(() => this.peers.open(record, record.targetId, attempt.signal));
    const wakeup = new Notifier(attempt.signal);
    for (this.#wakeup = wakeup; ; ) {
      const changes = this.#changes;
      // With no folder there, no copy is left to delete.
      await this.#compare(receiver, ask).catch(
        (error: unknown) => (record.withdrawn && hasCode(error, Code.NotFound)) || Promise.reject(error),
      );
      if (record.withdrawn) await this.onWithdrawn();
      this.current = changes === this.#changes;
      this.#redialler.lastError = "";
      await within(limits.distributionCheckMs, wakeup.notify, wakeup.next());
    }
  }

  async #compare(receiver: Receiver, ask: <T>(work: () => Promise<T>) => Promise<T>): Promise<void> {
    const wanted = new Map<string, FoundSecret>();
    const stale: Secret[] = [];
    const { store, tree, policy } = this.parts;
    const { id, maker, name, resourceId, withdrawn } = this.record;
    const top = withdrawn ? undefined : tree.get(store, resourceId);
    let problem: string | undefined;
    if (top && policy.permits(store, maker, Action.read, top)) {
      for await (const found of secretsIn(this.parts, this.vault, store, maker, top)) {
        const path = [name, ...found.names].join("/").normalize();
        if (wanted.has(path) || found.names.some((each) => /^\.\.?$|\//.test(each)))
          problem ??= `${quote(path)} has no path of its own; rename it`;
        else wanted.set(path, found);
      }
    }
    await ask(async () => {
      for await (const copy of receiver.list()) {
        const found = wanted.get(copy.path.normalize());
        if (found && copy.origin === this.#originOf(found)) wanted.delete(copy.path.normalize());
        else if (!found && copy.origin.startsWith(`${id} `)) stale.push(copy);
      }
    });
    // One that is refused must not hold the others up.
    const change = (path: string, work: () => Promise<unknown>): Promise<unknown> =>
      ask(work).catch((error: VoltError) => {
        if (error.code === Code.Unavailable || error.code === Code.Cancelled) throw error;
        problem ??= `${quote(path)} was refused: ${error.message}`;
      });
    for (const copy of stale) await change(copy.path, () => receiver.delete(copy.resourceId));
    for (const [path, found] of wanted) {
      const latest = await this.#read(found);
      if (latest) await change(path, () => receiver.put(path, latest.value, latest.origin));
    }
    if (problem) throw new VoltError(Code.FailedPrecondition, problem);
  }

  /** Undefined if it has gone meanwhile. */
  #read(found: FoundSecret): Promise<{ value: Buffer; origin: string } | undefined> {
    const { store, tree, policy, audit } = this.parts;
    const { maker, nodeId } = this.record;
    return store.write((tx) => {
      const record = tree.get(tx, found.record.id);
      const head = this.vault.find(tx, found.record.id, Kind.secret);
      if (!record || !head || !policy.permits(tx, maker, Action.read, record)) return undefined;
      audit.record(
        tx,
        "secret",
        maker,
        `sent version ${head.version} of ${quote(record.name)} (${record.id}) to ${nodeId}`,
      );
      return { value: this.vault.read(tx, record.id, head, head.version), origin: this.#originOf({ ...found, head }) };
    });
  }

  /** With the time, since a restored backup gives the same number to another value. */
  #originOf({ record, head }: FoundSecret): string {
    return `${this.record.id} ${record.id.slice(0, 64)} ${head.version} ${head.modifiedMs}`;
  }
}
