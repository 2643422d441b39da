import { printable } from "../../base/text.js";

interface Vertex {
  readonly id: string;
  readonly name: string;
  readonly kind: "relay" | "node" | "service";
  readonly note: string;
}

/** From a relay to a node on it, or from a node to its service. */
interface Edge {
  readonly from: string;
  readonly to: string;
  readonly note: string;
}

/** If a vertex or an edge is added twice, the first one wins. */
export class Graph {
  readonly vertices = new Map<string, Vertex>();
  readonly edges = new Map<string, Edge>();

  add(vertex: Vertex): void {
    if (!this.vertices.has(vertex.id)) this.vertices.set(vertex.id, vertex);
  }

  join(from: string, to: string, note: string): void {
    const key = JSON.stringify([from, to]);
    if (!this.edges.has(key)) this.edges.set(key, { from, to, note });
  }
}

/** A node with several relays appears under each, but its children are shown only the first time. */
export function asTree({ vertices, edges }: Graph): string {
  const children = new Map<string, Edge[]>([...vertices.keys()].map((id) => [id, []]));
  for (const edge of edges.values()) children.get(edge.from)?.push(edge);
  const carried = new Set([...edges.values()].map(({ to }) => to));
  const shown = new Set<string>();
  const lines: string[] = [];

  function show(id: string, edgeNote: string, lead: string, indent: string): void {
    const { name, kind, note } = vertices.get(id) as Vertex;
    const notes = [kind, note, edgeNote].filter(Boolean).join(", ");
    lines.push(printable(`${lead}${name || "(no name)"} [${notes}] ${id}`));
    const below = shown.has(id) ? [] : (children.get(id) ?? []);
    shown.add(id);
    for (const [index, edge] of below.entries()) {
      const last = index === below.length - 1;
      show(edge.to, edge.note, indent + (last ? "└── " : "├── "), indent + (last ? "    " : "│   "));
    }
  }

  for (const id of vertices.keys()) if (!carried.has(id)) show(id, "", "", "");
  // Relays that are attached to each other form a cycle, which has no root.
  for (const id of vertices.keys()) if (!shown.has(id)) show(id, "", "", "");
  return `${lines.join("\n")}\n`;
}

export function asDot({ vertices, edges }: Graph): string {
  const shapes = { relay: "hexagon", node: "box", service: "ellipse" };
  // Graphviz reads entities such as &lt; even in plain labels.
  const text = (...lines: string[]): string =>
    `"${lines
      .filter(Boolean)
      .map((line) => printable(line).replace(/["\\]/g, "\\$&").replaceAll("&", "&amp;"))
      .join("\\n")}"`;
  const lines = [
    ...[...vertices.values()].map(
      ({ id, name, kind, note }) => `${text(id)} [label=${text(name || id, note)}, shape=${shapes[kind]}];`,
    ),
    ...[...edges.values()].map(({ from, to, note }) => `${text(from)} -> ${text(to)} [label=${text(note)}];`),
  ];
  return `digraph mesh {\n${lines.map((line) => `  ${line}\n`).join("")}}\n`;
}
