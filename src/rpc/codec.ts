import {
  create,
  type DescField,
  type DescMessage,
  fromBinary,
  fromJsonString,
  type MessageInitShape,
  type MessageShape,
  ScalarType,
  toBinary,
  toJsonString,
} from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { joinBytes } from "../base/buffers.js";
import { type Status, StatusSchema } from "../gen/tdx/volt_api/volt/v1/status_pb.js";
import type { Encoding } from "./exchange.js";

const utf8 = new TextDecoder("utf-8", { fatal: true });
/** About what an object of its own would cost. */
const slackBytes = 256;
/** protobuf-es copies a field twice, into buffers of up to twice its size. From here on that is worth avoiding. */
const largeFieldBytes = 16 * 1024;
const bytesFields = new WeakMap<DescMessage, DescField[]>();

export function encode<D extends DescMessage>(
  schema: D,
  init: MessageInitShape<D>,
  encoding: Encoding = "binary",
): Uint8Array {
  if (encoding === "binary") return joinBytes(encodePieces(schema, init));
  const message = create(schema, init);
  return Buffer.from(
    toJsonString(schema, withoutSuccess(schema, message), { useProtoFieldName: true, alwaysEmitImplicit: true }),
  );
}

/** The binary encoding, in pieces. A large `bytes` field is the last piece, and is not copied. */
export function encodePieces<D extends DescMessage>(schema: D, init: MessageInitShape<D>): Uint8Array[] {
  const message = create(schema, init);
  for (const field of bytesFieldsOf(schema)) {
    const value = fieldValue(field, message) as Uint8Array | undefined;
    if (!value || value.length < largeFieldBytes) continue;
    const none = field.oneof ? { case: undefined } : new Uint8Array();
    const others = toBinary(schema, { ...message, [(field.oneof ?? field).localName]: none });
    // Fields may come in any order, and the last of one number wins.
    return [
      new BinaryWriter().raw(others).tag(field.number, WireType.LengthDelimited).uint32(value.length).finish(),
      value,
    ];
  }
  return [toBinary(schema, message)];
}

/** Only in proto3 does a message have all its fields as its own properties. */
function bytesFieldsOf(schema: DescMessage): DescField[] {
  let fields = bytesFields.get(schema);
  if (!fields) {
    const all = schema.file.proto.syntax === "proto3" ? schema.fields : [];
    fields = all.filter(({ fieldKind, scalar }) => fieldKind === "scalar" && scalar === ScalarType.BYTES);
    bytesFields.set(schema, fields);
  }
  return fields;
}

/** The Rust client takes any `status` in JSON for a failure. */
function withoutSuccess<D extends DescMessage>(schema: D, message: MessageShape<D>): MessageShape<D> {
  const field = statusField(schema);
  const status = field && statusOf(field, message);
  if (!status || status.code || status.message) return message;
  return { ...message, [(field.oneof ?? field).localName]: field.oneof ? { case: undefined } : undefined };
}

export function decode<D extends DescMessage>(
  schema: D,
  bytes: Uint8Array,
  encoding: Encoding = "binary",
): MessageShape<D> {
  if (encoding === "binary") return unpadded(fromBinary(schema, bytes, { readUnknownFields: false }));
  return fromJsonString(schema, utf8.decode(bytes), { ignoreUnknownFields: true });
}

/**
 * A `bytes` field is a view of all that arrived with it. Queues count the field alone, so a peer could keep megabytes
 * in memory behind each byte. This copies each field that is much smaller than what it holds on to.
 */
function unpadded<T>(value: T): T {
  if (value instanceof Uint8Array) return isPadded(value, value.length) ? (new Uint8Array(value) as T) : value;
  if (Array.isArray(value) && typeof value[0] !== "object") return value;
  if (Array.isArray(value) && value[0] instanceof Uint8Array) {
    // The items of a list stay together, so they are judged together.
    const usedBytes = value.reduce((sum, { length }) => sum + length, 0);
    if (!isPadded(value[0], usedBytes)) return value;
  }
  for (const key in value) if (typeof value[key] === "object") value[key] = unpadded(value[key]);
  return value;
}

function isPadded({ buffer }: Uint8Array, usedBytes: number): boolean {
  return buffer.byteLength > 2 * usedBytes + slackBytes;
}

/** The field in which a Volt response reports how the call went. Other services have none. */
export function statusField(response: DescMessage): DescField | undefined {
  return response.fields.find((field) => field.message?.typeName === StatusSchema.typeName);
}

/** A response that holds nothing but a status. */
export function statusResponse(
  field: DescField,
  status: MessageInitShape<typeof StatusSchema>,
): Record<string, unknown> {
  return field.oneof
    ? { [field.oneof.localName]: { case: field.localName, value: status } }
    : { [field.localName]: status };
}

export function statusOf(field: DescField, response: object): Status | undefined {
  return fieldValue(field, response) as Status | undefined;
}

function fieldValue(field: DescField, message: object): unknown {
  const value = (message as Record<string, unknown>)[(field.oneof ?? field).localName];
  if (!field.oneof) return value;
  const choice = value as { case?: string; value?: unknown };
  return choice.case === field.localName ? choice.value : undefined;
}
