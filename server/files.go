package server

import "syscall"

// ownFiles is how many descriptors the server needs beside its clients, listeners and
// event loops: for the runtime, the data files, the metrics port and turning clients away.
const ownFiles = 16 + maxHTTPConnections + maxTurningAway

// filesPerListener counts the listener, and the copy that is made while a connection moves to a loop.
const filesPerListener = 2

// fileLimit returns how many descriptors the process may have open.
func fileLimit() int {
	const plenty = 1 << 30
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return plenty
	}
	return int(min(limit.Cur, plenty))
}

// maxClients returns the setting maxclients, or fewer if there are not the descriptors for so many.
func (s *Server) maxClients() int {
	files := fileLimit()
	forClients := files - ownFiles - filesPerListener*len(s.listeners) - s.loops.files()
	if s.cluster != nil {
		forClients -= clusterFileCount
	}
	if s.member != nil {
		forClients = (forClients - memberFileCount) / 2 // a follower has a second connection for each client
	}
	return min(s.config.Load().MaxClients, max(forClients, files/4))
}
