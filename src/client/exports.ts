// What the clients for Node.js and for browsers both export.
export type { Basis } from "../base/delta/delta.js";
export { Code, VoltError } from "../base/errors.js";
export type { Json } from "../base/json/values.js";
export { AliasType, ConnectionAttribute, DatabaseAttribute, Kind, WireAttribute } from "../base/kinds.js";
export type { Cell } from "../base/sql/cells.js";
export * from "../gen/tdx/volt_api/data/v1/sqlite_database_api_pb.js";
export * from "../gen/tdx/volt_api/data/v1/sqlite_pb.js";
export * from "../gen/tdx/volt_api/data/v1/sqlite_server_api_pb.js";
export * from "../gen/tdx/volt_api/relay/v1/relay_api_pb.js";
export * from "../gen/tdx/volt_api/volt/v1/file_api_pb.js";
export * from "../gen/tdx/volt_api/volt/v1/file_pb.js";
export * from "../gen/tdx/volt_api/volt/v1/ssi_api_pb.js";
export * from "../gen/tdx/volt_api/volt/v1/ssi_pb.js";
export * from "../gen/tdx/volt_api/volt/v1/status_pb.js";
export * from "../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
export * from "../gen/tdx/volt_api/volt/v1/terminal_api_pb.js";
export * from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
export * from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
export * from "../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
export * from "../gen/voltmesh/v1/admin_api_pb.js";
export * from "../gen/voltmesh/v1/data_view_api_pb.js";
export * from "../gen/voltmesh/v1/document_api_pb.js";
export * from "../gen/voltmesh/v1/fleet_api_pb.js";
export * from "../gen/voltmesh/v1/fleet_device_api_pb.js";
export * from "../gen/voltmesh/v1/fleet_pb.js";
export * from "../gen/voltmesh/v1/folder_api_pb.js";
export * from "../gen/voltmesh/v1/folder_sync_api_pb.js";
export * from "../gen/voltmesh/v1/forward_api_pb.js";
export * from "../gen/voltmesh/v1/login_api_pb.js";
export * from "../gen/voltmesh/v1/mesh_api_pb.js";
export * from "../gen/voltmesh/v1/message_api_pb.js";
export * from "../gen/voltmesh/v1/secret_api_pb.js";
export * from "../gen/voltmesh/v1/service_api_pb.js";
export * from "../gen/voltmesh/v1/tree_api_pb.js";
export * from "../gen/voltmesh/v1/web_api_pb.js";
export type { CallOptions, ServiceClient, Stream } from "../rpc/service-client.js";
export { Aggregate, type AggregateOptions, type GroupSource } from "./aggregate.js";
export type { Consumer, ConsumerOptions, StartPosition, StartPosition as Place } from "./consumer.js";
export type { ImportOptions, SqlBatch, SqlOptions, SqlParameters, SqlRow } from "./databases.js";
export type { DocumentSync, SyncOptions } from "./document-call.js";
export type { PathChange, WatchOptions } from "./documents.js";
export type { EventStream } from "./events.js";
export type {
  AppendOptions,
  ChangesOptions,
  Digest,
  DownloadOptions,
  FileAddress,
  SendOptions,
  Source,
} from "./files.js";
export type { LoginProof } from "./lease.js";
export type { MessageOptions, Producer, ProducerOptions, WireTarget } from "./producer.js";
export type { DocumentProvider, ProviderOptions, ProviderStatus } from "./provider.js";
export type { Publisher } from "./publisher.js";
export type { RetryOptions } from "./retry-policy.js";
export type { Subscription } from "./wires.js";
