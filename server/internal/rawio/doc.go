// Package rawio reads and writes non-blocking sockets without telling Go's
// scheduler. That is sound only because the calls cannot wait. Recv and Send are for Linux only.
package rawio
