import { existsSync } from "node:fs";
import { join } from "node:path";
import { unavailable } from "../../../base/errors.js";
import { replaceFile } from "../../../base/fs/disk.js";
import type { Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import type { Membership, SignedMembership } from "../../../gen/voltmesh/v1/fleet_pb.js";
import type { FleetParts } from "../parts.js";
import { verifyMembership } from "../signed-membership.js";
import { findFleet, requireFleet, runs, updateFleet } from "./records.js";
import type { Roster } from "./roster.js";

const maxForgotten = 100;
const advice =
  "It gives out no memberships, pushes or enrolments. Retirements are learnt again from devices as they connect, " +
  "but not rules, groups or orders: check those, and then run `voltmesh fleet resume`";

/** Notices that the controller's store is older than its fleet, and pauses it until its owner has looked. */
export class RestoreGuard {
  /** No backup has this file, so a controller that lacks it has been restored. */
  readonly #marker: string;

  constructor(
    private readonly parts: FleetParts,
    private readonly roster: Roster,
  ) {
    this.#marker = join(parts.folders.dataDir, "fleet.controller");
  }

  mark(): Promise<void> {
    return replaceFile(
      this.#marker,
      "Without this file, the fleet's controller starts as one that was restored.\n",
      0o644,
    );
  }

  async checkAtStart(): Promise<void> {
    if (!findFleet(this.parts.store) || existsSync(this.#marker)) return;
    await this.parts.store.write((tx) => this.#pause(tx, "it has been restored from a backup"));
    await this.mark();
  }

  /** Verifies what a device shows. This also catches a folder that was put back from a copy or a snapshot. */
  async examine(signed: SignedMembership, deviceId: string): Promise<Membership> {
    const { store, fleetHost } = this.parts;
    const shown = verifyMembership(signed, fleetHost.signer.publicKey, deviceId);
    const isNews = (reader: Reader): boolean =>
      shown.number > (reader.get(runs, shown.runId) ?? 0) ||
      (!this.roster.get(reader, deviceId) && !shown.retired && !requireFleet(reader).forgotten.includes(shown.name));
    if (isNews(store)) await store.write((tx) => (isNews(tx) ? this.#learn(tx, shown) : undefined));
    return shown;
  }

  async #learn(tx: Transaction, { deviceId, name, number, runId, retired, retiredIds }: Membership): Promise<void> {
    const state = requireFleet(tx);
    if (number > (tx.get(runs, runId) ?? 0)) {
      tx.put(runs, runId, Number(number));
      if (number > state.number) updateFleet(tx, { number: Number(number), runId });
      if (!state.paused)
        this.#pause(tx, `${name || deviceId} holds a membership that this node does not remember giving`);
    }
    for (const id of retiredIds) {
      const member = this.roster.get(tx, id) ?? { id, name: id, state: "left", labels: {}, passId: id, lastSeenMs: 0 };
      if (member.state !== "retired") await this.roster.retire(tx, member);
    }
    if (!retired && !this.roster.get(tx, deviceId))
      updateFleet(tx, { forgotten: [...new Set([...state.forgotten, name])].slice(-maxForgotten) });
  }

  #pause(tx: Transaction, cause: string): void {
    const { audit, nodeId, changed, log } = this.parts;
    const paused = `The controller is paused, because ${cause}. ${advice}`;
    tx.mayUseReserve = true;
    updateFleet(tx, { paused });
    audit.record(
      tx,
      "privileged",
      { principal: nodeId, sessionId: "", address: "" },
      `paused the fleet, because ${cause}`,
    );
    tx.afterCommit(changed);
    tx.afterCommit(() => log.warn(paused));
  }
}

export function requireNotPaused(reader: Reader): void {
  if (requireFleet(reader).paused)
    throw unavailable("the fleet's controller has been restored, and waits for its owner");
}
