import type { MessageInitShape } from "@bufbuild/protobuf";
import type { VoltError } from "../../base/errors.js";
import type { InvokeRequestSchema, InvokeResponseSchema } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";

export type RequestFrame = MessageInitShape<typeof InvokeRequestSchema>;
export type ResponseFrame = MessageInitShape<typeof InvokeResponseSchema>;
export type Frame = RequestFrame | ResponseFrame;

/** Relay and target must count alike, so this is part of the protocol and not a limit. */
const frameOverheadBytes = 256;

/** What a multiplexer needs to know of the frames of one direction. */
export interface Direction<F extends Frame> {
  /** What a frame takes of its tunnel's credit. */
  cost(frame: F): number;
  payloadOf(frame: F): Uint8Array | undefined;
  withPayload<T extends F>(frame: T, payload: Uint8Array): T;
}

export const requests: Direction<RequestFrame> = {
  cost: ({ token, targetDid, targetServiceId, iv, requestPayload }) =>
    costOf([token, targetDid?.join(), targetServiceId, iv, requestPayload?.value]),
  payloadOf: (frame) => frame.requestPayload?.value,
  withPayload: (frame, value) => ({
    ...frame,
    requestPayload: { case: frame.requestPayload?.case ?? "payload", value },
  }),
};

export const responses: Direction<ResponseFrame> = {
  cost({ iv, keyExchange, responsePayload: payload }) {
    const content = payload?.case === "status" ? [payload.value.message, payload.value.description] : [payload?.value];
    return costOf([iv, keyExchange?.nonce, keyExchange?.encryptionKey, keyExchange?.signature, ...content]);
  },
  payloadOf: ({ responsePayload: payload }) => (payload?.case === "status" ? undefined : payload?.value),
  withPayload: (frame, value) => ({
    ...frame,
    responsePayload: { case: frame.responsePayload?.case ?? "payload", value },
  }),
};

/** The last frame of a tunnel, with why it failed, if it did. */
export function lastFrame(error?: VoltError): ResponseFrame {
  const status = error && ({ case: "status", value: { code: error.code, message: error.message } } as const);
  return { responsePayload: status, serverEnd: true };
}

function costOf(fields: readonly (string | Uint8Array | undefined)[]): number {
  return fields.reduce((sum, field) => sum + (field?.length ?? 0), frameOverheadBytes);
}
