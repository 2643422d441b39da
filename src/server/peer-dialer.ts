import { type KeyObject, X509Certificate } from "node:crypto";
import { onAbort } from "../base/async/abort.js";
import { deriveDid } from "../base/crypto/did.js";
import { privateKeyPem } from "../base/crypto/keys.js";
import { invalid, permissionDenied } from "../base/errors.js";
import { VoltClient } from "../client/client.js";
import { nodeKeyOf, parseConfig, type VoltContact } from "../client/config.js";
import { discover } from "../client/discover.js";
import { join } from "../client/join.js";
import type { Core } from "../core/core.js";
import type { PeerSession, Peers } from "../core/jobs/peers.js";
import type { CreateSynapseConnectionRequest } from "../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import type { PeerContact } from "../rpc/peer-contact.js";

/** Calls other nodes as this one. */
export class PeerDialer implements Peers {
  readonly #routes = new Map<string, () => PeerSession>();

  constructor(
    private readonly core: Core,
    private readonly nodeKey: KeyObject,
  ) {}

  idOf(voltJson: string): string {
    return contactIn(voltJson).id;
  }

  async join({ voltJson, exchangeToken, challengeCode }: PeerContact, signal: AbortSignal): Promise<PeerSession> {
    const { store, tree } = this.core;
    const routed = this.#routes.get(this.idOf(voltJson));
    if (routed) return routed();
    const self = { client_name: tree.get(store, tree.rootId)?.name, credential: { key: privateKeyPem(this.nodeKey) } };
    const options = { exchangeToken, code: challengeCode || undefined, signal };
    const { config, approved } = await join({ ...self, volt: contactIn(voltJson) }, options);
    if (!approved) {
      const sessionId = config.credential?.session_id?.replace(/[^\w-]/g, "").slice(0, 64);
      throw permissionDenied(`the other node's owner must run \`voltmesh approve ${sessionId}\``);
    }
    const client = new VoltClient(config);
    onAbort(signal, () => client.close());
    return client;
  }

  routeThrough(nodeId: string, session: (() => PeerSession) | undefined): void {
    if (session) this.#routes.set(nodeId, session);
    else this.#routes.delete(nodeId);
  }

  async locate(
    request: CreateSynapseConnectionRequest,
    signal: AbortSignal,
  ): Promise<{ nodeId: string; voltJson: string }> {
    const voltJson = request.voltJson || JSON.stringify(await contactFrom(request, signal));
    return { nodeId: contactIn(voltJson, request.voltJson ? "volt_json" : "the remote node").id, voltJson };
  }
}

function contactIn(voltJson: string, source = "volt_json"): VoltContact {
  let volt: unknown;
  try {
    volt = JSON.parse(voltJson);
  } catch {
    throw invalid(source, "must be the JSON of a node's contact");
  }
  const contact = parseConfig({ volt }, source).volt;
  nodeKeyOf(contact);
  return contact;
}

async function contactFrom(request: CreateSynapseConnectionRequest, signal: AbortSignal): Promise<unknown> {
  const { remoteVoltIdentity: id, remoteVoltAddress, remoteVoltHttpAddress, remoteVoltCa, relayHttpAddress } = request;
  if (!remoteVoltCa && !remoteVoltHttpAddress)
    throw invalid("remote_volt_ca or remote_volt_http_address", "is required");
  const relayAt = relayHttpAddress
    ? await discover(relayHttpAddress, "relay_http_address", signal)
    : { address: request.relayAddress, ca_pem: request.relayCa };
  const relay = relayAt.address && {
    address: relayAt.address,
    ca_pem: relayAt.ca_pem,
    challenge_code: request.relayChallenge || undefined,
  };
  const isWhole = remoteVoltCa && (remoteVoltAddress || relay || !remoteVoltHttpAddress);
  const found = isWhole ? undefined : await discover(remoteVoltHttpAddress, "remote_volt_http_address", signal);
  const ca_pem = remoteVoltCa || found?.ca_pem || "";
  const keysId = didOf(ca_pem);
  // Plain HTTP proves nothing, so what it tells must belong to a DID that the caller gave.
  if (!remoteVoltCa && id !== keysId)
    throw invalid(
      "remote_volt_identity",
      "must be the DID of the node at remote_volt_http_address, unless remote_volt_ca is given",
    );
  return { id: id || keysId, address: remoteVoltAddress || found?.address, ca_pem, relay: relay || undefined };
}

function didOf(caPem: string): string {
  try {
    return deriveDid(new X509Certificate(caPem).publicKey);
  } catch {
    throw invalid("remote_volt_ca", "must be a certificate in PEM");
  }
}
