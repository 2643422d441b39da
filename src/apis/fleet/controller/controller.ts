import type { Transaction } from "../../../core/store/transaction.js";
import type { Caller } from "../../../rpc/route.js";
import { type FleetParts, onAccessChange } from "../parts.js";
import { collectionPermits } from "./collections.js";
import { MembershipPublisher } from "./publisher.js";
import { Pushes } from "./pushes.js";
import { type FleetState, findFleet, requireFleet } from "./records.js";
import { RestoreGuard } from "./restores.js";
import { Roster } from "./roster.js";
import { PassWithdrawals } from "./withdrawals.js";

export const managed = { access: { privilege: "volt:manage-fleet" } } as const;

/** The parts of a fleet's controller. They do nothing until the node has been made one. */
export class Controller {
  readonly roster: Roster;
  readonly publisher: MembershipPublisher;
  readonly withdrawals: PassWithdrawals;
  readonly pushes: Pushes;
  readonly restores: RestoreGuard;
  #hasStarted = false;

  constructor(readonly parts: FleetParts) {
    const { teardown, policy, fleetHost } = parts;
    this.roster = new Roster(parts, (id) => this.#tellRetired(id));
    this.publisher = new MembershipPublisher(parts, this.roster);
    this.withdrawals = new PassWithdrawals(parts);
    this.pushes = new Pushes(parts, this.roster, this.review);
    this.restores = new RestoreGuard(parts, this.roster);
    teardown.add(this.publisher.task);
    teardown.add(this.withdrawals.task);
    policy.sources.push(collectionPermits(parts, this.roster));
    onAccessChange(parts, this.review);
    fleetHost.uplinks.onChange(this.review);
  }

  /** Passes any change on to the devices and the relays. A bound function, so that a commit can run it once. */
  readonly review = (): void => {
    if (!this.#hasStarted) return;
    const isController = (): boolean => findFleet(this.parts.store) !== undefined;
    this.publisher.task.startIf(isController);
    this.withdrawals.task.startIf(isController);
  };

  start(): void {
    this.#hasStarted = true;
    this.pushes.start();
    this.review();
  }

  /** Makes an operator's change, with its audit entry. `change` returns that entry's text and the result. */
  change<T>(caller: Caller, change: (tx: Transaction, state: FleetState) => Promise<[string, T]>): Promise<T> {
    const { store, audit, changed } = this.parts;
    return store.write(async (tx) => {
      const [detail, result] = await change(tx, requireFleet(tx));
      audit.record(tx, "grant", caller, detail);
      // That reviews the fleet too.
      tx.afterCommit(changed);
      return result;
    });
  }

  /** Its call is about to end, since its session has been revoked. */
  #tellRetired(id: string): void {
    this.publisher.followers.get(id)?.call.post({ membership: this.publisher.retirementOf(id) });
  }
}
