import { Code, quote, VoltError } from "../errors.js";
import { hasKind, Kind } from "../kinds.js";
import type { ResourceRecord } from "../resources/record.js";
import type { Change, Tree } from "../resources/tree.js";
import type { Call, Caller } from "../rpc/route.js";
import type { Reader } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";
import { Action, ruleCovers } from "./actions.js";
import type { Rules } from "./rules.js";

/** Decides who may do what. Nothing is allowed unless something here allows it. */
export class Policy {
  constructor(
    private readonly tree: Tree,
    private readonly rules: Rules,
    /** Runs after each commit that may have taken access away. */
    private readonly changed: () => void,
  ) {
    tree.onChange((tx, change) => this.#follow(tx, change));
  }

  permits(reader: Reader, caller: Caller, action: Action, resource: ResourceRecord, extra = ""): boolean {
    if (caller.isOwner || resource.owner === caller.principal) return true;
    let permitted = false;
    for (const id of [resource.id, ...this.tree.ancestors(reader, resource).keys()]) {
      // What is in your home is yours to use, whoever put it there.
      if (id === caller.identityId && action !== Action.sign) permitted = true;
      for (const rule of this.rules.on(reader, id, caller.principal)) {
        if ((id !== resource.id && !rule.recursive) || rule.extra !== extra || !ruleCovers(rule, action)) continue;
        if (!rule.permit) return false;
        permitted = true;
      }
    }
    return permitted;
  }

  /** The resource that a request's field names, if the caller may do this to it. */
  require(reader: Reader, caller: Caller, action: Action, reference: string, field: string): ResourceRecord {
    const resource = this.tree.resolve(reader, reference, field);
    if (this.permits(reader, caller, action, resource)) return resource;
    throw new VoltError(
      Code.PermissionDenied,
      `${field}: you lack ${action} on ${quote(reference)}; ask its owner to share it`,
    );
  }

  /** As `require`, and the call ends if the right or the resource goes. */
  hold(reader: Reader, call: Call, action: Action, reference: string, field: string): ResourceRecord {
    const resource = this.require(reader, call.caller, action, reference, field);
    call.hold(() => this.require(reader, call.caller, action, resource.id, field));
    return resource;
  }

  hasPrivilege(reader: Reader, caller: Caller, privilege: string): boolean {
    return this.permits(
      reader,
      caller,
      Action.apiCall,
      this.tree.resolve(reader, this.tree.rootId, "the root"),
      privilege,
    );
  }

  requirePrivilege(reader: Reader, caller: Caller, privilege: string): void {
    if (this.hasPrivilege(reader, caller, privilege)) return;
    throw new VoltError(Code.PermissionDenied, `this needs the node's owner, or ${Action.apiCall} for ${privilege}`);
  }

  async #follow(tx: Transaction, { before, after }: Change): Promise<void> {
    if (!before) return;
    if (after?.owner !== before.owner || after.parents !== before.parents) tx.afterCommit(this.changed);
    if (after) return;
    // An id can be used again, and must not bring old shares back.
    for await (const rule of this.rules.ofResource(tx, before.id)) this.rules.delete(tx, rule);
    if (!hasKind(before.kinds, Kind.identity)) return;
    for await (const rule of this.rules.ofSubject(tx, before.id)) this.rules.delete(tx, rule);
  }
}
