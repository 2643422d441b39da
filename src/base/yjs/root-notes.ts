/** An empty root leaves no trace in Yjs. This map has the kind of each that was written empty, or "none" once deleted. */
export const rootNotes = "voltmesh:roots";
