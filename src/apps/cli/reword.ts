import { type Code, hasCode, VoltError } from "../../base/errors.js";

/** For `catch`: the node words its errors for programs, and this puts one of them in the command's terms. */
export function reword(code: Code, message: string): (error: unknown) => never {
  return (error) => {
    throw hasCode(error, code) ? new VoltError(code, message) : error;
  };
}

/** The node begins some messages with the request's field, which means nothing to a person at a terminal. */
export function withoutField(message: string): string {
  return message.replace(/^(resource_id|file_path): /, "");
}
