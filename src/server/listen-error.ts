import { unavailable, type VoltError } from "../base/errors.js";

export function cannotListen(address: string, flag: string, error: Error): VoltError {
  const cause = error.message.includes("EADDRINUSE") ? `it is in use; choose another ${flag}` : error.message;
  return unavailable(`cannot listen on ${address}: ${cause}`);
}
