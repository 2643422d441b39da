import { create } from "@bufbuild/protobuf";
import { asBuffer } from "../../../base/buffers.js";
import { deriveDid } from "../../../base/crypto/did.js";
import { failedPrecondition } from "../../../base/errors.js";
import type { Reader, Table } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import {
  type Membership,
  type Membership_Caller,
  MembershipSchema,
  type SignedMembership,
  SignedMembershipSchema,
} from "../../../gen/voltmesh/v1/fleet_pb.js";
import { keyIn } from "../../../relay/hub/routing-table.js";
import { decode } from "../../../rpc/codec.js";
import type { FleetNodeContact } from "../../../rpc/peer-contact.js";
import { plainContact } from "../contacts.js";
import type { FleetParts } from "../parts.js";
import { verifyMembership } from "../signed-membership.js";
import { type Enrolment, enrolmentTable } from "./records.js";

/** This node's enrolment and its latest membership, in memory as they are on disk. */
export class OwnMembership {
  readonly #table: Table<Enrolment>;
  #enrolment: Enrolment | undefined;
  #latest: Membership | undefined;
  #callers = new Map<string, Membership_Caller>();

  constructor(private readonly parts: FleetParts) {
    this.#table = enrolmentTable(parts.derivedKeys);
    this.#load(parts.store.get(this.#table, "own"));
  }

  get enrolment(): Enrolment | undefined {
    return this.#enrolment;
  }

  /** Also if it has expired, or is a retirement. */
  get latest(): Membership | undefined {
    return this.#latest;
  }

  get signed(): SignedMembership | undefined {
    const { membership, signature } = this.#enrolment?.signed ?? {};
    return membership
      ? create(SignedMembershipSchema, { membership: Buffer.from(membership, "base64"), signature })
      : undefined;
  }

  get hasExpired(): boolean {
    return this.parts.store.clock.hasEnded(Number(this.#latest?.expires ?? 0), this.#enrolment?.receivedMs);
  }

  /** A caller that the membership names, while that is in force and the owner has not revoked the controller. */
  caller(reader: Reader, did: string): Membership_Caller | undefined {
    const caller = this.#callers.get(did);
    if (!caller || this.hasExpired) return undefined;
    return this.parts.identities.isNodeRevoked(reader, this.#enrolment?.controllerId ?? "") ? undefined : caller;
  }

  stored(reader: Reader): Enrolment | undefined {
    return reader.get(this.#table, "own");
  }

  /** Undefined ends the enrolment. */
  save(tx: Transaction, enrolment: Enrolment | undefined): void {
    if (enrolment) tx.put(this.#table, "own", enrolment);
    else tx.delete(this.#table, "own");
    // A full disk must not keep a retirement from taking effect.
    tx.mayUseReserve = true;
    tx.afterCommit(() => {
      this.#load(enrolment);
      this.parts.changed();
    });
  }

  /** Stores a membership, unless it is not the controller's, not for this node, or not newer than the last. */
  accept(tx: Transaction, signed: SignedMembership, controller: FleetNodeContact): Membership {
    const { store, nodeId } = this.parts;
    const before = this.stored(tx);
    const key = keyIn(controller.caPem);
    if (!before || !key || deriveDid(key) !== before.controllerId)
      throw failedPrecondition("the node has left that fleet");
    const membership = verifyMembership(signed, key, nodeId);
    const held = membershipIn(before)?.number ?? 0n;
    if (membership.number <= held)
      throw failedPrecondition(`the controller sent the membership ${membership.number}, but this device has ${held}`);
    if (!membership.retired && membership.controller?.id !== before.controllerId)
      throw failedPrecondition("the membership names another controller");
    this.save(tx, {
      ...before,
      key: undefined,
      controller: membership.controller && plainContact(membership.controller),
      signed: { membership: asBuffer(signed.membership).toString("base64"), signature: signed.signature },
      receivedMs: store.clock.latest(),
    });
    return membership;
  }

  #load(enrolment: Enrolment | undefined): void {
    this.#enrolment = enrolment;
    this.#latest = membershipIn(enrolment);
    this.#callers = new Map(this.#latest?.callers.map((caller) => [caller.id, caller]));
  }
}

function membershipIn(enrolment: Enrolment | undefined): Membership | undefined {
  return enrolment?.signed && decode(MembershipSchema, Buffer.from(enrolment.signed.membership, "base64"));
}
