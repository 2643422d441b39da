import { Code, VoltError } from "../base/errors.js";

export function cannotListen(address: string, flag: string, error: Error): VoltError {
  const cause = error.message.includes("EADDRINUSE") ? `it is in use; choose another ${flag}` : error.message;
  return new VoltError(Code.Unavailable, `cannot listen on ${address}: ${cause}`);
}
