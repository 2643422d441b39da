import { Action } from "../../base/actions.js";
import { Code, failedPrecondition, hasCode, permissionDenied, quote } from "../../base/errors.js";
import { hasKind, isDatabase, Kind } from "../../base/kinds.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { Call, Caller } from "../../rpc/route.js";
import type { Use } from "./auditing.js";
import type { Given } from "./needs.js";
import { type ViewRecord, viewRecords } from "./records.js";

const actions = { read: Action.databaseRead, write: Action.databaseWrite };

/** The database, wire or data view that a call names, and the caller's rights on it. */
export class Target {
  /** The resource that was named. */
  readonly named: ResourceRecord;
  /** The database or wire that holds the rows. */
  readonly sourceId: string;
  readonly view: ViewRecord | undefined;
  readonly isWire: boolean;
  readonly #held = new Set<Use>();

  /** Throws unless the caller may read it. The call ends if that right goes. */
  constructor(
    private readonly parts: Given,
    private readonly call: Call,
    reference: string,
    private readonly field = "database_id",
  ) {
    const { store, tree } = parts;
    // A public application names a wire by its alias, with no "@".
    this.named =
      (reference && !tree.find(store, reference) && tree.find(store, `@${reference}`)) ||
      tree.resolve(store, reference, field);
    this.view = hasKind(this.named.kinds, Kind.dataView) ? store.get(viewRecords, this.named.id) : undefined;
    this.sourceId = this.view?.sourceId ?? this.named.id;
    this.hold("read");
    const { kinds } = tree.resolve(store, this.sourceId, field);
    this.isWire = hasKind(kinds, Kind.wire);
    if (!this.isWire && !isDatabase(kinds))
      throw failedPrecondition(`${field}: ${quote(this.named.name)} is not a database, a data view or a wire`);
  }

  get mayWrite(): boolean {
    try {
      this.#require("write");
      return true;
    } catch (error) {
      if (hasCode(error, Code.PermissionDenied) || hasCode(error, Code.FailedPrecondition)) return false;
      throw error;
    }
  }

  hold(use: Use): void {
    this.#require(use);
    if (!this.#held.has(use)) this.call.hold(() => this.#require(use));
    this.#held.add(use);
  }

  /** For a call that a view cannot take. */
  requireNoView(): void {
    if (this.view) throw failedPrecondition(`${this.field}: ${quote(this.named.name)} is a data view; name a database`);
  }

  #require(use: Use): void {
    const { store, tree, authorization } = this.parts;
    this.#requireOn(this.call.caller, this.named.id, use);
    if (!this.view) return;
    const { author, sourceId, sourceCreatedMs } = this.view;
    const source = tree.get(store, sourceId);
    if (source?.createdMs !== sourceCreatedMs)
      throw failedPrecondition(`the source of the view ${quote(this.named.name)} has been deleted`);
    const check = (): void => this.#requireOn(author, sourceId, use);
    // A view of one's own data lasts as a share of it does, beyond the session that made it.
    if (source.owner === author.principal) check();
    else authorization.requireMaker(author, "the view", check);
  }

  #requireOn(caller: Caller, id: string, use: Use): void {
    const { store, tree, policy } = this.parts;
    const resource = tree.resolve(store, id, this.field);
    if (!hasKind(resource.kinds, Kind.wire) || (this.view && id === this.named.id))
      return void policy.require(store, caller, actions[use], id, this.field);
    if (use === "write") throw failedPrecondition("a wire's table is read-only; publish to the wire instead");
    // Either right shows the same messages, so a denial of one counts for both.
    const decisions = [Action.subscribe, Action.databaseRead].map((action) =>
      policy.decide(store, caller, action, resource),
    );
    const isDenied = decisions.some(({ permitted, by }) => !permitted && (by === "rule" || by === "policy"));
    if (isDenied || !decisions.some(({ permitted }) => permitted))
      throw permissionDenied(`${this.field}: you lack ${Action.subscribe} on ${quote(id)}; ask its owner to share it`);
  }
}
