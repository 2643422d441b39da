import type { KeyObject } from "node:crypto";
import type { FleetHost } from "../apis/fleet/parts.js";
import { privateKeyPem } from "../base/crypto/keys.js";
import { BaseClient } from "../client/base.js";
import { VoltClient } from "../client/client.js";
import { relayAddressOf, relayContactsOf, type VoltContact } from "../client/config.js";
import { voltContactOf } from "../client/fleet/contact.js";
import { formatFleetKey, formatInvitation, readFleetKey } from "../client/invitation.js";
import type { Core } from "../core/core.js";
import { signerOf } from "../relay/pass.js";
import type { FleetNodeContact } from "../rpc/peer-contact.js";
import type { InProcessClient } from "./http/pages/in-process-client.js";

interface Parts extends Pick<FleetHost, "uplinks" | "passes" | "startKey"> {
  readonly nodeKey: KeyObject;
  readonly asOwner: () => InProcessClient;
}

/** Gives the fleet the node's key, its relays and the client library. */
export function fleetHostOf({ nodeId, ownerId }: Core, { nodeKey, asOwner, ...given }: Parts): FleetHost {
  return {
    ...given,
    signer: signerOf(nodeKey),
    asOwner: () => new BaseClient({ open: (method) => asOwner().open(method), close: () => {} }, nodeId, ownerId),
    dial: (contact, session_id) =>
      new VoltClient({ credential: { key: privateKeyPem(nodeKey), session_id }, volt: voltContactOf(contact) }),
    format: (kind, controller, code) =>
      (kind === "key" ? formatFleetKey : formatInvitation)({ volt: voltContactOf(controller), code }),
    readKey(text) {
      const { controllerId, open } = readFleetKey(text);
      return {
        controllerId,
        open: () => open().then(({ volt, code }) => ({ controller: fleetContactOf(volt), code })),
      };
    },
  };
}

function fleetContactOf(volt: VoltContact): FleetNodeContact {
  const relays = relayContactsOf(volt).map((relay) => {
    const { address, addresses = [], ca_pem: caPem, pass = "" } = relay;
    return { id: relayAddressOf(relay).id, address, addresses, caPem, pass };
  });
  return { id: volt.id, name: "", caPem: volt.ca_pem, address: volt.address ?? "", relays };
}
