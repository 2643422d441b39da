import { create, fromJson, type JsonObject, type MessageInitShape } from "@bufbuild/protobuf";
import { apiVersion } from "../../base/version.js";
import {
  OnlineStatus,
  type Resource,
  ResourceAttributeSchema,
  ResourceSchema,
  ResourceStatus,
  ServiceDescriptionSchema,
  ShareMode,
  VersionSchema,
} from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type AttributeRecord, attributeMessage } from "./attributes.js";

/** A resource as it is stored. */
export interface ResourceRecord {
  readonly id: string;
  readonly name: string;
  readonly description: string;
  readonly kinds: readonly string[];
  readonly aliases: readonly string[];
  readonly attributes: readonly AttributeRecord[];
  /** A ServiceDescription in protobuf's JSON form. */
  readonly service?: JsonObject | undefined;
  readonly content?: Content | undefined;
  readonly stat?: FileStat | undefined;
  /** Set on a linked or mirrored folder. No save or copy carries it over. */
  readonly disk?: { readonly path: string; readonly mirrored: boolean } | undefined;
  /** Set on each entry below a mirrored folder. */
  readonly mirrored?: { readonly isFolder: boolean; readonly size: number; readonly tag: string } | undefined;
  /** The index has only keyed hashes of its description and attributes, since the store's keys are not encrypted. */
  readonly blinded?: true | undefined;
  readonly owner: string;
  /** Empty only for the root. */
  readonly parents: readonly string[];
  readonly version: number;
  readonly createdMs: number;
  readonly modifiedMs: number;
}

export interface Content {
  /** SHA-256, in hex. Empty while it is being appended to. */
  readonly hash: string;
  /** While `hash` is empty, the SHA-256 of the bytes so far, as they arrived. An earlier version did not keep it. */
  readonly runningHash?: string | undefined;
  readonly size: number;
  /** The append file that it is the beginning of. Other content is in a file named by its hash. */
  readonly file?: string | undefined;
  /** Stays the same for as long as the content only grows. */
  readonly run?: string | undefined;
}

/** What a file system knows of an entry, besides its name and content. */
export interface FileStat {
  readonly mode?: number | undefined;
  readonly modifiedMs?: number | undefined;
  readonly linkTarget?: string | undefined;
}

export type ResourceInit = MessageInitShape<typeof ResourceSchema>;

const platformVersion = create(VersionSchema, apiVersion);

export function resourceMessage(record: ResourceRecord, nodeId: string, includeProtobuf: boolean): Resource {
  const service = record.service && fromJson(ServiceDescriptionSchema, record.service);
  if (service && !includeProtobuf) service.protoFile = [];
  // A whole message, since `create` would take as long as encoding it.
  return {
    $typeName: ResourceSchema.typeName,
    child: [],
    id: record.id,
    name: record.name,
    description: record.description,
    kind: [...record.kinds],
    alias: [...record.aliases],
    attribute: record.attributes.map((attribute, index) =>
      create(ResourceAttributeSchema, attributeMessage(attribute, index, record.id)),
    ),
    serviceDescription: service,
    size: BigInt((record.content ?? record.mirrored)?.size ?? 0),
    store: record.disk?.path ?? "",
    contentHash: record.content?.hash ?? "",
    owner: record.owner,
    version: BigInt(record.version),
    created: BigInt(record.createdMs),
    modified: BigInt(record.modifiedMs),
    voltId: nodeId,
    platformVersion,
    shareMode: ShareMode.UNKNOWN,
    status: ResourceStatus.LIVE,
    onlineStatus: OnlineStatus.ONLINE,
  };
}
