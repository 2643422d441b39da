import type { Duplex } from "node:stream";
import type { DescService } from "@bufbuild/protobuf";
import { FileAPI } from "../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import { SyncAPI } from "../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { WireAPI } from "../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
import { DocumentAPI } from "../gen/voltmesh/v1/document_api_pb.js";
import { ForwardAPI } from "../gen/voltmesh/v1/forward_api_pb.js";
import { MessageAPI } from "../gen/voltmesh/v1/message_api_pb.js";
import { type ClientConfig, parseConfig, readConfig } from "./config.js";
import { Documents } from "./documents.js";
import { connect, type EventStream, type Hello } from "./events.js";
import { Files } from "./files.js";
import { forward } from "./forward.js";
import { Resources } from "./resources.js";
import { type CallOptions, type ServiceClient, serviceClient } from "./service.js";
import { type Transport, transportFor } from "./transport.js";
import { Wires } from "./wires.js";

/** A session on one node, reached directly or through a relay. It connects on its first call. */
export class VoltClient {
  readonly nodeId: string;
  /** The caller's DID, which is also its home folder's id. Empty for a session with only a key. */
  readonly identityId: string;
  readonly resources: Resources;
  readonly files: Files;
  readonly wires: Wires;
  readonly documents: Documents;
  readonly #transport: Transport;

  constructor(given: ClientConfig) {
    const config = parseConfig(given);
    this.#transport = transportFor(config);
    this.nodeId = config.volt.id;
    this.identityId = config.credential?.identity_did ?? "";
    this.resources = new Resources(this.service(VoltAPI), this.nodeId, this.identityId);
    this.files = new Files(this.service(FileAPI));
    this.wires = new Wires(this.service(WireAPI), this.service(MessageAPI));
    this.documents = new Documents(this.service(SyncAPI), this.service(DocumentAPI));
  }

  /** From a file such as a node's `owner.json`, or the one that `voltmesh auth` writes. */
  static async fromFile(path: string): Promise<VoltClient> {
    return new VoltClient(await readConfig(path));
  }

  /** The methods of any service, typed from its descriptor. */
  service<S extends DescService>(service: S): ServiceClient<S> {
    return serviceClient(service, this.#transport.open);
  }

  /** Opens a Connect stream, and resolves once the node has acknowledged it. The identity is online while it lasts. */
  connect(hello: Hello, options?: CallOptions): Promise<EventStream> {
    return connect(this.service(VoltAPI), hello, options);
  }

  /** A connection to a TCP service that the node has exposed. It resolves once the node has reached the service. */
  forward(resourceId: string, options?: CallOptions): Promise<Duplex> {
    return forward(this.service(ForwardAPI), resourceId, options);
  }

  /** Cancels the open calls, and lets the process exit. */
  close(): void {
    this.documents.close();
    this.#transport.close();
  }
}
