import type { DerivedKeys } from "../../../base/crypto/derived-keys.js";
import { sealedTable } from "../../../core/store/sealed-table.js";
import { bytesTable, type Table } from "../../../core/store/table.js";
import type { ServerTls } from "../../../gen/voltmesh/v1/service_api_pb.js";
import type { MethodShape } from "../../../rpc/opaque-method.js";

export interface ServerRecord {
  /** Empty for a server that a client hosts. */
  readonly address: string;
  readonly tls?: Pick<ServerTls, "caPem" | "serverName" | "certPem" | "keyPem"> | undefined;
  /** Whether its reflection gives its descriptors, and for one with an address its methods too. */
  readonly reflects: boolean;
  readonly methods: readonly MethodShape[];
}

/** By resource id. Stored apart from the resource, so that no save or copy can make the node dial anything. */
export function serversTable(keys: DerivedKeys): Table<ServerRecord> {
  return sealedTable("exposed-servers", keys.secret("exposed servers"));
}

/** By resource id, an encoded FileDescriptorSet. */
export const descriptorSets = bytesTable("exposed-descriptors");
