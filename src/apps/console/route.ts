// The part of the URL after "#": "/VIEW/ID/…", or on a device of the fleet "/on/DEVICE/VIEW/ID/…".

export interface Route {
  /** Empty for the node that serves the page. */
  readonly device: string;
  readonly names: readonly string[];
}

export function currentRoute(): Route {
  try {
    const names = location.hash.slice(2).split("/").map(decodeURIComponent);
    return names[0] === "on" ? { device: names[1] ?? "", names: names.slice(2) } : { device: "", names };
  } catch {
    return { device: "", names: [] };
  }
}

export function hashOn(device: string, ...names: string[]): string {
  return `#/${[...(device ? ["on", device] : []), ...names].map(encodeURIComponent).join("/")}`;
}

/** A view of the node that is open. */
export function hashOf(...names: string[]): string {
  return hashOn(currentRoute().device, ...names);
}
