// The frames of the WebSocket at /api, as the official web client fixes them. Each carries a part of one Volt tunnel:
//
//   version 1, type, call id (8 bytes), and then
//   type 1, to the node:    notes, token signature (1), token claims (2)
//   type 1, from the node:  key (1), nonce (1), signature (1)
//   types 2 and 3:          notes, iv (1), ciphertext to the end
//
// In brackets are the bytes of a field's length. The notes are JSON, with a length of 2 bytes.
import { base64Decode, base64Encode } from "@bufbuild/protobuf/wire";
import type { InvokeRequestKeyExchange } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";

/** A frame's unencrypted metadata. */
export interface Notes {
  /** The hops to the target, unless that is the node at the socket's end. */
  readonly d?: string[];
  /** The service, if a client hosts it. */
  readonly s?: string;
  readonly client_end?: boolean;
  readonly server_end?: boolean | undefined;
  readonly error?: string;
  /** Extension, in a first frame: payloads are protobuf and not JSON, and both sides give credit. */
  readonly mesh?: boolean;
  /** Extension, in a first frame: a token for the node at the socket's end, which is a closed relay. */
  readonly relay_token?: string | undefined;
  /** Extension, with that: that node's pass to one of its own relays, to which it is to carry the tunnel. */
  readonly onward_pass?: string | undefined;
  /** Extension: this many more bytes may be sent. */
  readonly credit?: number;
  /** Extension: the caller has cancelled. */
  readonly abort?: boolean;
  /** Extension: the code of `error`. */
  readonly code?: number;
  /** Extension: answer with the same. */
  readonly ping?: boolean;
}

export interface SocketFrame {
  readonly id: bigint;
  readonly notes: Notes;
  readonly token?: string | undefined;
  readonly offer?: Partial<Pick<InvokeRequestKeyExchange, "encryptionKey" | "nonce" | "signature">> | undefined;
  readonly iv?: Uint8Array | undefined;
  readonly payload?: Uint8Array | undefined;
}

const version = 1;
const keyExchange = 1;
const payloadType = 3;
const utf8 = new TextEncoder();
const none = new Uint8Array();
/** Left out of the frame, since it is always the same. */
export const tokenHeader = base64Encode(utf8.encode('{"alg":"EdDSA","typ":"JWT"}'), "url");

export function encodeFrame({ id, notes, token, offer, iv, payload }: SocketFrame): Uint8Array<ArrayBuffer> {
  const [, claims = "", signature = ""] = token?.split(".") ?? [];
  const json = JSON.stringify(notes);
  const noted = [2, json === "{}" ? none : utf8.encode(json)] as const;
  const fields: (readonly [lengthBytes: number, bytes: Uint8Array | undefined])[] = offer
    ? [offer.encryptionKey, offer.nonce, offer.signature].map((bytes) => [1, bytes])
    : token
      ? [noted, [1, base64Decode(signature)], [2, base64Decode(claims)]]
      : [noted, [1, iv], [0, payload]];
  const frame = new Uint8Array(fields.reduce((sum, [prefix, bytes = none]) => sum + prefix + bytes.length, 10));
  const view = new DataView(frame.buffer);
  frame.set([version, offer || token ? keyExchange : payloadType]);
  view.setBigUint64(2, id);
  let at = 10;
  for (const [prefix, bytes = none] of fields) {
    if (prefix === 1) view.setUint8(at, bytes.length);
    if (prefix === 2) view.setUint16(at, bytes.length);
    frame.set(bytes, at + prefix);
    at += prefix + bytes.length;
  }
  return frame;
}

/** Throws on anything that is no frame. */
export function decodeFrame(frame: Uint8Array, from: "caller" | "node"): SocketFrame {
  const view = new DataView(frame.buffer, frame.byteOffset, frame.length);
  const id = view.getBigUint64(2);
  const type = view.getUint8(1);
  if (frame[0] !== version || type < keyExchange || type > payloadType)
    throw new RangeError("an unknown kind of frame");
  let at = 10;
  const field = (prefix: 1 | 2): Uint8Array => {
    const start = at + prefix;
    at = start + (prefix === 1 ? view.getUint8(at) : view.getUint16(at));
    if (at > frame.length) throw new RangeError("a frame that is cut short");
    return frame.subarray(start, at);
  };
  if (type === keyExchange && from === "node")
    return { id, notes: {}, offer: { encryptionKey: field(1), nonce: field(1), signature: field(1) } };
  const notes = { ...JSON.parse(new TextDecoder().decode(field(2)) || "{}") } as Notes;
  if (type !== keyExchange) return { id, notes, iv: field(1), payload: frame.subarray(at) };
  const signature = field(1);
  const claims = field(2);
  return { id, notes, token: [tokenHeader, base64Encode(claims, "url"), base64Encode(signature, "url")].join(".") };
}
