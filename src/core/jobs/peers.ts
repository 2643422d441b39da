import type { DescService } from "@bufbuild/protobuf";
import type { CreateSynapseConnectionRequest } from "../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import type { PeerContact } from "../../rpc/peer-contact.js";
import type { ServiceClient } from "../../rpc/service-client.js";

/** This node's session on another. */
export interface PeerSession {
  service<S extends DescService>(service: S): ServiceClient<S>;
}

/** Calls other nodes as this one. */
export interface Peers {
  /** The DID in a contact. It refuses one that could not be dialled. */
  idOf(voltJson: string): string;
  /** The session closes with the signal. */
  join(contact: PeerContact, signal: AbortSignal): Promise<PeerSession>;
  /** From now on, jobs use this session for that node, and do not join it. Undefined undoes that. */
  routeThrough(nodeId: string, session: (() => PeerSession) | undefined): void;
  /** The contact that a request gives, whole or in the Volt API's separate fields. It may look addresses up. */
  locate(request: CreateSynapseConnectionRequest, signal: AbortSignal): Promise<{ nodeId: string; voltJson: string }>;
}
