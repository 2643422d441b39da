import { type Code, toVoltError, VoltError } from "../../../base/errors.js";
import type { Failure } from "./messages.js";

/** An edit that breaks a schema. */
export class SchemaError extends VoltError {
  constructor(
    code: Code,
    message: string,
    readonly path: string,
  ) {
    super(code, message);
  }
}

/** A refusal that unloading other documents may mend. */
export class NoRoomError extends VoltError {}

export function failureOf(thrown: unknown): Failure {
  const { code, message, cause } = toVoltError(thrown);
  const path = thrown instanceof SchemaError ? thrown.path : undefined;
  return {
    code,
    message,
    path,
    isForRoom: thrown instanceof NoRoomError || undefined,
    cause: cause instanceof Error ? cause.stack : undefined,
  };
}

export function errorOf({ code, message, path, isForRoom, cause }: Failure): VoltError {
  if (isForRoom) return new NoRoomError(code, message);
  return path ? new SchemaError(code, message, path) : new VoltError(code, message, cause ? { cause } : {});
}
