import { join } from "node:path";
import type { ClientConfig, VoltContact } from "../client/config.js";
import { makeDirectory, replaceFile } from "../store/disk.js";
import type { OwnerCredentials } from "./owner.js";

interface Contents {
  readonly volt: VoltContact;
  readonly owner: ClientConfig;
  readonly tls: OwnerCredentials["tls"];
}

const [secret, open] = [0o600, 0o644];

/** Writes the files by which clients find the node and its owner signs in. */
export async function publishFiles(dataDir: string, certsDir: string, { volt, owner, tls }: Contents): Promise<void> {
  const json = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;
  await makeDirectory(certsDir);
  await Promise.all([
    replaceFile(join(dataDir, "owner.json"), json(owner), secret),
    replaceFile(join(certsDir, "ca.pem"), volt.ca_pem, open),
    replaceFile(join(certsDir, "owner.crt"), tls.certPem, open),
    replaceFile(join(certsDir, "owner.key"), tls.keyPem, secret),
  ]);
  // Last, so that a script that waits for it finds the others.
  await replaceFile(join(dataDir, "volt.json"), json(volt), open);
}
