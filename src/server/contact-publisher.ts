import { join } from "node:path";
import { joinAddress } from "../base/address.js";
import { SerialQueue } from "../base/async/serial-queue.js";
import { fingerprintOf, publicKeyPem } from "../base/crypto/keys.js";
import { makeDirectory, replaceFile } from "../base/fs/disk.js";
import type { ClientConfig, VoltContact } from "../client/config.js";
import type { NodeAddresses } from "../core/auth/identity/join-routes.js";
import type { Core } from "../core/core.js";
import type { Hosts } from "./addresses.js";
import type { NodeIdentity } from "./node-identity.js";
import { type OwnerCredentials, type OwnerSession, ownerCredentials, ownerName } from "./owner.js";

export type NodeContact = VoltContact & Record<"address" | "http_address" | "display_name", string>;

const secret = 0o600;
const open = 0o644;

/** Knows the node's addresses, and writes `volt.json` and the owner's credential files. */
export class ContactPublisher implements NodeAddresses {
  /** Known once the ports are open. */
  readonly ports = { grpc: 0, http: 0 };
  otherAddresses: () => string[] = () => [];
  #credentials: OwnerCredentials | undefined;
  /** The passphrase that the files were written with. */
  #passphrase = "";
  #session: OwnerSession | undefined;
  readonly #writes = new SerialQueue();
  #published: { volt: NodeContact; owner: ClientConfig } | undefined;

  constructor(
    private readonly core: Core,
    private readonly self: NodeIdentity,
    private readonly hosts: Hosts,
    private readonly folders: Record<"dataDir" | "certsDir", string>,
    private readonly httpScheme: "http" | "https",
  ) {}

  /** What the files hold. Ask only after `start`. */
  get published(): { volt: NodeContact; owner: ClientConfig } {
    return this.#published as { volt: NodeContact; owner: ClientConfig };
  }

  address(): string {
    const { host, port = this.ports.grpc } = this.hosts.advertised;
    return joinAddress(host, port);
  }

  httpAddress(host = this.hosts.advertised.host): string {
    return (
      this.core.parameters.current.httpAddressOverride || `${this.httpScheme}://${joinAddress(host, this.ports.http)}`
    );
  }

  isOwnHost(host: string): boolean {
    return this.hosts.covers(host);
  }

  /** Whether a page at this origin comes from the HTTP port. */
  isOwnOrigin({ origin, hostname }: URL): boolean {
    const isOnPort =
      this.isOwnHost(hostname) && origin === new URL(`${this.httpScheme}://${hostname}:${this.ports.http}`).origin;
    return isOnPort || origin === new URL(this.httpAddress()).origin;
  }

  contact(host = this.hosts.advertised.host, address = this.address()): NodeContact {
    const { store, tree } = this.core;
    const { id, caPem, keyFile } = this.self;
    const addresses = this.otherAddresses();
    return {
      id,
      display_name: tree.get(store, id)?.name ?? "",
      address,
      ...(addresses.length > 0 && { addresses }),
      http_address: this.httpAddress(host),
      ca_pem: caPem,
      public_key: publicKeyPem(keyFile.key),
      fingerprint: fingerprintOf(keyFile.key),
    };
  }

  start(session: OwnerSession): Promise<void> {
    this.#session = session;
    return this.refresh();
  }

  /** Writes the files again if the contact or the passphrase has changed, or half the life of the owner's certificates has passed. */
  refresh(): Promise<void> {
    return this.#writes.run(() => this.#session && this.#publish(this.#session));
  }

  async close(): Promise<void> {
    this.#session = undefined;
    await this.#writes.settled();
  }

  async #publish(session: OwnerSession): Promise<void> {
    const { core, hosts, folders } = this;
    const volt = this.contact();
    const { keyFile } = this.self;
    const { passphrase } = keyFile;
    const kept =
      this.#credentials && this.#credentials.expiresMs - core.now() > core.limits.certificateLifeMs / 2
        ? this.#credentials
        : undefined;
    if (kept && passphrase === this.#passphrase && JSON.stringify(volt) === JSON.stringify(this.#published?.volt))
      return;
    const credentials = kept ?? (await ownerCredentials(core, session));
    const { credential, tls } = credentials;
    // In a pool, `owner.json` must reach this member and no other.
    const { addresses: _, ...here } = this.contact(hosts.local, joinAddress(hosts.local, this.ports.grpc));
    const owner = { client_name: ownerName, credential, volt: here };
    const json = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;
    const key = await keyFile.pemOf(session.key);
    const tlsKey = await keyFile.pemOf(tls.key);
    await makeDirectory(folders.certsDir);
    await Promise.all([
      replaceFile(join(folders.dataDir, "owner.json"), json({ ...owner, credential: { ...credential, key } }), secret),
      replaceFile(join(folders.certsDir, "ca.pem"), volt.ca_pem, open),
      replaceFile(join(folders.certsDir, "owner.crt"), tls.certPem, open),
      replaceFile(join(folders.certsDir, "owner.key"), tlsKey, secret),
    ]);
    // Last, so that a script that waits for it finds the others.
    await replaceFile(join(folders.dataDir, "volt.json"), json(volt), open);
    this.#credentials = credentials;
    this.#published = { volt, owner };
    this.#passphrase = passphrase;
  }
}
