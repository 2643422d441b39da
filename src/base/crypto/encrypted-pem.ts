import { createCipheriv, type KeyObject, pbkdf2, randomBytes } from "node:crypto";
import { promisify } from "node:util";

/** OWASP's figure for PBKDF2 with SHA-256, which is the only key derivation that the official clients can read. */
const rounds = 600_000;
const oids = {
  pbes2: "2a864886f70d01050d",
  pbkdf2: "2a864886f70d01050c",
  hmacSha256: "2a864886f70d0209",
  aes256Cbc: "60864801650304012a",
};

/**
 * Returns a function that writes keys as encrypted PKCS#8 (RFC 8018). Node.js's own export cannot be told the rounds, and with
 * its 2,048 such a file would be a quick way to guess the passphrase.
 */
export async function pemEncrypter(passphrase: string): Promise<(key: KeyObject) => string> {
  const salt = randomBytes(16);
  const derivedKey = await promisify(pbkdf2)(passphrase.normalize(), salt, rounds, 32, "sha256");
  const count = der(2, Buffer.from(rounds.toString(16).padStart(6, "0"), "hex"));
  const kdf = algorithm("pbkdf2", sequence(octets(salt), count, algorithm("hmacSha256", der(5))));
  return (key) => {
    const iv = randomBytes(16);
    const cipher = createCipheriv("aes-256-cbc", derivedKey, iv);
    const encrypted = Buffer.concat([cipher.update(key.export({ type: "pkcs8", format: "der" })), cipher.final()]);
    const scheme = algorithm("pbes2", sequence(kdf, algorithm("aes256Cbc", octets(iv))));
    const lines = sequence(scheme, octets(encrypted))
      .toString("base64")
      .replace(/.{1,64}/g, "$&\n");
    return `-----BEGIN ENCRYPTED PRIVATE KEY-----\n${lines}-----END ENCRYPTED PRIVATE KEY-----\n`;
  };
}

function der(tag: number, ...parts: Buffer[]): Buffer {
  const { length } = Buffer.concat(parts);
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255];
  return Buffer.concat([Buffer.from([tag, ...size]), ...parts]);
}

const sequence = (...parts: Buffer[]): Buffer => der(0x30, ...parts);
const octets = (bytes: Buffer): Buffer => der(4, bytes);
const algorithm = (name: keyof typeof oids, parameters: Buffer): Buffer =>
  sequence(der(6, Buffer.from(oids[name], "hex")), parameters);
