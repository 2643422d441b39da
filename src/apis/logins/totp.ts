// RFC 6238, as every authenticator app does it: SHA-1, six digits and 30 seconds. A seed is in base 32.
import { Secret, TOTP } from "otpauth";

export function newSeed(issuer: string, label: string): { seed: string; uri: string } {
  const totp = new TOTP({ issuer: issuer.replaceAll(":", " "), label, secret: new Secret({ size: 20 }) });
  return { seed: totp.secret.base32, uri: totp.toString() };
}

/** The time step that a code is for, if that is the present one or a neighbour. */
export function stepOf(seed: string, code: string, timestamp: number): number | undefined {
  const totp = new TOTP({ secret: seed });
  const token = code.replace(/\s/g, "");
  const offset = /^\d{6}$/.test(token) ? totp.validate({ token, timestamp, window: 1 }) : null;
  return offset === null ? undefined : totp.counter({ timestamp }) + offset;
}
