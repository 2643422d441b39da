import type { DescService } from "@bufbuild/protobuf";
import { SqliteDatabaseAPI } from "../gen/tdx/volt_api/data/v1/sqlite_database_api_pb.js";
import { FileAPI } from "../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import { SyncAPI } from "../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { WireAPI } from "../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
import { DocumentAPI } from "../gen/voltmesh/v1/document_api_pb.js";
import { MessageAPI } from "../gen/voltmesh/v1/message_api_pb.js";
import { SecretAPI } from "../gen/voltmesh/v1/secret_api_pb.js";
import { type CallOptions, type OpenCall, type ServiceClient, serviceClient } from "../rpc/service-client.js";
import { Databases } from "./databases.js";
import { Documents } from "./documents.js";
import { connect, type EventStream, type Hello } from "./events.js";
import { Files } from "./files.js";
import { Resources } from "./resources.js";
import { Secrets } from "./secrets.js";
import { Wires } from "./wires.js";

/** What the clients for Node.js and for browsers have in common: everything but the transport. */
export class BaseClient {
  readonly resources: Resources;
  readonly files: Files;
  readonly wires: Wires;
  readonly documents: Documents;
  readonly secrets: Secrets;
  readonly databases: Databases;
  readonly #transport: { readonly open: OpenCall; close(): void };

  constructor(
    transport: { readonly open: OpenCall; close(): void },
    readonly nodeId: string,
    /** The caller's DID, which is also its home folder's id. Empty for a session with only a key. */
    readonly identityId: string,
    /** The folder from which paths are written. */
    readonly homeId = identityId,
  ) {
    this.#transport = transport;
    this.resources = new Resources(this.service(VoltAPI), nodeId, homeId);
    this.files = new Files(this.service(FileAPI));
    this.wires = new Wires(this.service(WireAPI), this.service(MessageAPI));
    this.secrets = new Secrets(this.service(SecretAPI), this.resources);
    this.databases = new Databases(this.service(SqliteDatabaseAPI), this.resources);
    this.documents = new Documents(this.service(SyncAPI), this.service(DocumentAPI));
  }

  /** The methods of any service, typed from its descriptor. */
  service<S extends DescService>(service: S): ServiceClient<S> {
    return serviceClient(service, this.#transport.open);
  }

  /** Opens a Connect stream, and resolves once the node has acknowledged it. The identity is online while it lasts. */
  connect(hello: Hello, options?: CallOptions): Promise<EventStream> {
    return connect(this.service(VoltAPI), hello, options);
  }

  /** Cancels the open calls, and lets the program exit. */
  close(): void {
    this.documents.close();
    this.#transport.close();
  }
}
