import { Action } from "../../base/actions.js";
import { within } from "../../base/async/abort.js";
import { Notifier } from "../../base/async/notifier.js";
import { Code, failedPrecondition, hasCode, quote, type VoltError } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import type { Job } from "../../core/jobs/authorization.js";
import type { PeerSession } from "../../core/jobs/peers.js";
import { answerInTime, type JobRunner } from "../../core/jobs/supervisor.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Secret, SecretAPI } from "../../gen/voltmesh/v1/secret_api_pb.js";
import type { PeerContact } from "../../rpc/peer-contact.js";
import type { Caller } from "../../rpc/route.js";
import type { SecretParts } from "./parts.js";
import { type FoundSecret, secretsIn } from "./paths.js";
import type { Vault } from "./vault.js";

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
 * Syncs one node's copies with their originals. Each copy's `origin` names its source and version, so this end keeps
 * no state: after a crash, or a restored backup on either side, comparing again repairs the copies.
 */
export class Distributor implements JobRunner {
  readonly job: Job | undefined;
  lastError = "";
  /** The other node has taken each change. */
  current = false;
  #changes = 0;
  #notifier: Notifier | undefined;

  constructor(
    private readonly parts: SecretParts,
    private readonly vault: Vault,
    readonly record: DistributionRecord,
    /** The last copy has been deleted. */
    private readonly onWithdrawn: () => Promise<void>,
  ) {
    // Asking for copies to be deleted gives nothing away, so even a revoked node is asked.
    this.job = record.withdrawn ? undefined : jobOf(record);
  }

  /** A bound function, so that a commit with many changes can run it once. */
  readonly noteChange = (): void => {
    this.current = false;
    this.#changes++;
    this.#notifier?.notify();
  };

  requireRights(): void {
    this.parts.policy.requirePrivilege(this.parts.store, this.record.maker, "volt:distribute-secret");
  }

  afterAttempt(lastedMs: number): number {
    this.current = false;
    return lastedMs;
  }

  onNewError(cause: string): void {
    this.parts.log.warn({ distribution: this.record.id, cause }, "secrets are not being distributed; will keep trying");
  }

  async attempt(attempt: AbortController): Promise<void> {
    const { peers, limits } = this.parts;
    const { record } = this;
    const peer = await answerInTime(limits, attempt, peers.join(record, attempt.signal));
    const notifier = new Notifier(attempt.signal);
    for (this.#notifier = notifier; ; ) {
      const changes = this.#changes;
      // With no folder there, no copy is left to delete.
      await this.#compare(peer, attempt).catch(
        (error: unknown) => (record.withdrawn && hasCode(error, Code.NotFound)) || Promise.reject(error),
      );
      if (record.withdrawn) await this.onWithdrawn();
      this.current = changes === this.#changes;
      this.lastError = "";
      await within(limits.distributionCheckMs, notifier.notify, notifier.next());
    }
  }

  async #compare(peer: PeerSession, attempt: AbortController): Promise<void> {
    const ask = <T>(work: () => Promise<T>): Promise<T> => answerInTime(this.parts.limits, attempt, work());
    const options = { signal: attempt.signal };
    const api = peer.service(SecretAPI);
    const wanted = new Map<string, FoundSecret>();
    const stale: Secret[] = [];
    const { store, tree, policy } = this.parts;
    const { id, maker, name, resourceId, targetId, withdrawn } = this.record;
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
      for await (const { secret: copy } of api.listSecrets({ resourceId: targetId }, options)) {
        if (!copy) continue;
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
    for (const copy of stale)
      await change(copy.path, () => peer.service(VoltAPI).deleteResource({ resourceId: copy.resourceId }, options));
    for (const [path, found] of wanted) {
      const latest = await this.#read(found);
      if (latest) await change(path, () => api.putSecret({ resourceId: targetId, path, ...latest }, options));
    }
    if (problem) throw failedPrecondition(problem);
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
