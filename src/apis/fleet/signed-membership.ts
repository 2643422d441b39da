import type { KeyObject } from "node:crypto";
import { create, type MessageInitShape } from "@bufbuild/protobuf";
import { sha256, verifyText } from "../../base/crypto/keys.js";
import { permissionDenied } from "../../base/errors.js";
import {
  type Membership,
  MembershipSchema,
  type SignedMembership,
  SignedMembershipSchema,
} from "../../gen/voltmesh/v1/fleet_pb.js";
import type { NodeSigner } from "../../relay/pass.js";
import { decode, encode } from "../../rpc/codec.js";

const statementOf = (bytes: Uint8Array): string => `voltmesh fleet membership ${sha256(bytes).toString("hex")}`;

export function signMembership(signer: NodeSigner, init: MessageInitShape<typeof MembershipSchema>): SignedMembership {
  const membership = encode(MembershipSchema, init);
  return create(SignedMembershipSchema, { membership, signature: signer.sign(statementOf(membership)) });
}

/** The membership, if this controller has signed it for this device. */
export function verifyMembership(signed: SignedMembership, controllerKey: KeyObject, deviceId: string): Membership {
  if (!verifyText(controllerKey, statementOf(signed.membership), signed.signature))
    throw permissionDenied("the membership is not signed by the fleet's controller");
  const membership = decode(MembershipSchema, signed.membership);
  if (membership.deviceId !== deviceId) throw permissionDenied("the membership is another device's");
  return membership;
}
