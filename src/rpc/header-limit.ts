/** The headers of one HTTP request to the node, and of one answer from a published server. Their number is not limited. */
export const maxHeaderBytes = 64 * 1024;
