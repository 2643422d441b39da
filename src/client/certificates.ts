import { X509Certificate } from "node:crypto";
import { LRUCache } from "lru-cache";

const parsed = new LRUCache<string, X509Certificate>({ max: 16, memoMethod: (pem) => new X509Certificate(pem) });

/** The first certificate in a PEM. Parsing is slow, and each client checks the same few several times. */
export function certificateIn(pem: string): X509Certificate {
  return parsed.memo(pem);
}
