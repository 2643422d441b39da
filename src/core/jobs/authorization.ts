import { onAbort } from "../../base/async/abort.js";
import { failedPrecondition, messageOf, permissionDenied } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import type { OpenCalls } from "../../rpc/open-calls.js";
import type { Caller } from "../../rpc/route.js";
import type { Authenticator } from "../auth/identity/authenticator.js";
import type { Identities } from "../auth/identity/identities.js";
import type { Sessions } from "../auth/identity/sessions.js";
import type { Change, Tree } from "../resources/tree.js";
import type { Store } from "../store/store.js";
import type { Reader } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";

/** Whoever set a job up, as it is stored. */
export interface Maker extends Caller {
  /** Its session, and that session's ancestors. They may be deleted long before the job ends. */
  readonly sessionLine?: readonly string[];
}

/** Work that the node keeps doing towards another node. */
export interface Job {
  /** In words, such as "wire forward". */
  readonly kind: string;
  /** What it sends from. */
  readonly resourceId: string;
  /** Where it sends to. */
  readonly nodeId: string;
  /** Missing if it is the node's own. */
  readonly maker?: Maker | undefined;
}

export type JobSource = (reader: Reader) => AsyncIterable<Job> | Iterable<Job>;

interface Parts {
  readonly store: Store;
  readonly tree: Tree;
  readonly sessions: Sessions;
  readonly identities: Identities;
  readonly authenticator: Authenticator;
  readonly openCalls: OpenCalls;
}

/** A background job runs only while its maker has a session and the rights, and its target is not revoked. */
export class BackgroundAuthorization {
  readonly #sources: JobSource[] = [];

  constructor(private readonly parts: Parts) {
    parts.tree.onChange((tx, change) => this.#onIdentityChange(tx, change), [Kind.identity]);
    // A revoked session is eventually deleted. The owner's jobs outlast their sessions, so that must be remembered.
    parts.sessions.onChange((tx, before, after) => {
      const isRevoked = after?.status === "revoked";
      if (after?.identityId === parts.identities.ownerId && isRevoked !== (before?.status === "revoked"))
        parts.identities.bar(tx, after.id, isRevoked);
    });
  }

  makerOf(caller: Caller): Maker {
    const { store, sessions } = this.parts;
    return { ...caller, sessionLine: sessions.ancestryOf(store, caller.sessionId).map(({ id }) => id) };
  }

  /** Each feature that dials out says what it has stored. */
  addJobs(source: JobSource): void {
    this.#sources.push(source);
  }

  async *jobs(reader: Reader): AsyncIterable<Job> {
    for (const source of this.#sources) yield* source(reader);
  }

  async sendsTo(reader: Reader, nodeId: string): Promise<boolean> {
    for await (const job of this.jobs(reader)) if (job.nodeId === nodeId) return true;
    return false;
  }

  /** `check` throws if the maker lacks a right. The owner has them all, and its work outlasts any session that was not revoked. */
  requireMaker(maker: Maker, what: string, check: () => void): void {
    const { store, sessions, identities, authenticator } = this.parts;
    const isRevoked = (id: string): boolean =>
      identities.isBarred(store, id) || sessions.get(store, id)?.status === "revoked";
    if (maker.isOwner && !(maker.sessionLine ?? [maker.sessionId]).some(isRevoked)) return;
    try {
      authenticator.requireLive(maker);
      check();
    } catch (error) {
      const why = messageOf(error).replace(/;.*/s, "");
      throw permissionDenied(`whoever set ${what} up may no longer do so (${why}); set it up again`);
    }
  }

  requireTarget(nodeId: string): void {
    if (!this.parts.identities.isNodeRevoked(this.parts.store, nodeId)) return;
    throw failedPrecondition(
      `${nodeId} has been revoked here, and is sent nothing; \`voltmesh reinstate\` undoes that, and \`voltmesh approve\` for a session`,
    );
  }

  /** Throws if the job's maker or target has been revoked, or if `check` does. */
  require({ kind, maker, nodeId }: Job, check = (): void => {}): void {
    this.requireTarget(nodeId);
    if (maker) this.requireMaker(maker, `the ${kind}`, check);
  }

  /** As `require`, and `work` is aborted when that no longer holds. */
  hold(job: Job, work: AbortController, check?: () => void): void {
    const require = (): void => this.require(job, check);
    require();
    onAbort(work.signal, this.parts.openCalls.watch({ checks: [require], abort: (reason) => work.abort(reason) }));
  }

  /** Deleting an identity forgets its sessions, the revoked ones too, and that must not start its jobs again. */
  #onIdentityChange(tx: Transaction, { before, after }: Change): Promise<void> | undefined {
    if (!before || after) return undefined;
    return this.sendsTo(tx, before.id).then((isTarget) => {
      if (isTarget) this.parts.identities.bar(tx, before.id, true);
    });
  }
}
