import {
  create,
  type DescField,
  type DescMessage,
  fromBinary,
  fromJsonString,
  type MessageInitShape,
  type MessageShape,
  toBinary,
  toJsonString,
} from "@bufbuild/protobuf";
import { type Status, StatusSchema } from "../gen/tdx/volt_api/volt/v1/status_pb.js";
import { decodeQuickly, isPadded } from "./decoder.js";
import { encodeQuickly } from "./encoder.js";
import type { Encoding } from "./exchange.js";

const utf8 = new TextDecoder("utf-8", { fatal: true });
/** The quick ways need Node.js. They give up by throwing, and the library then has the answer, or the error. */
const hasBuffers = typeof Buffer !== "undefined";

export function encode<D extends DescMessage>(
  schema: D,
  init: MessageInitShape<D>,
  encoding: Encoding = "binary",
): Uint8Array {
  try {
    if (encoding === "binary" && hasBuffers) return encodeQuickly(schema, init);
  } catch {}
  const message = create(schema, init);
  if (encoding === "binary") return toBinary(schema, message);
  return Buffer.from(toJsonString(schema, message, { useProtoFieldName: true, alwaysEmitImplicit: true }));
}

export function decode<D extends DescMessage>(
  schema: D,
  bytes: Uint8Array,
  encoding: Encoding = "binary",
): MessageShape<D> {
  try {
    if (encoding === "binary" && hasBuffers) return decodeQuickly(schema, asBuffer(bytes)) as MessageShape<D>;
  } catch {}
  if (encoding === "binary") return unpadded(fromBinary(schema, bytes, { readUnknownFields: false }));
  return fromJsonString(schema, utf8.decode(bytes), { ignoreUnknownFields: true });
}

function unpadded<T>(value: T): T {
  if (typeof value !== "object" || value === null) return value;
  if (value instanceof Uint8Array) return isPadded(value.buffer, value.length) ? (new Uint8Array(value) as T) : value;
  for (const key in value) if (typeof value[key] === "object") value[key] = unpadded(value[key]);
  return value;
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
  const value = (response as Record<string, unknown>)[(field.oneof ?? field).localName];
  if (!field.oneof) return value as Status | undefined;
  const choice = value as { case?: string; value?: Status };
  return choice.case === field.localName ? choice.value : undefined;
}

/** The same bytes as a Buffer, without a copy. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}
