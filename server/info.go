package server

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"net"
	"os"
	"runtime"
	"runtime/metrics"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"winnow/internal/slab"
	"winnow/internal/version"
)

// An infoWriter takes the fields of INFO.
type infoWriter func(name, text string)

func (w infoWriter) int(name string, n int64)   { w(name, strconv.FormatInt(n, 10)) }
func (w infoWriter) uint(name string, n uint64) { w(name, strconv.FormatUint(n, 10)) }

func (w infoWriter) flag(name string, set bool) {
	if set {
		w(name, "1")
	} else {
		w(name, "0")
	}
}

func (w infoWriter) status(name string, err error) {
	if err != nil {
		w(name, "err")
	} else {
		w(name, "ok")
	}
}

// bytes writes a size twice, as Redis does: for programs and for people.
func (w infoWriter) bytes(name string, n int64) {
	w.int(name, n)
	size, unit := float64(n), 0
	for ; size >= 1024; unit++ {
		size /= 1024
	}
	w(name+"_human", strconv.FormatFloat(size, 'f', 2*min(unit, 1), 64)+"BKMGTPE"[unit:unit+1])
}

// Info implements commands.Host.
func (h host) Info(section string, field func(name, text string)) {
	switch section {
	case "Server":
		h.serverInfo(field)
	case "Clients":
		field("maxclients", strconv.Itoa(h.maxClients()))
	case "Memory":
		h.memoryInfo(field)
	case "Persistence":
		h.persistenceInfo(field)
	case "Stats":
		h.trafficInfo(field)
	case "CPU":
		cpuInfo(field)
	}
}

var runID = sync.OnceValue(func() string {
	var id [20]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
})

// tcpPort returns 0 if the server has only a Unix socket.
func (s *Server) tcpPort() int {
	for _, l := range s.listeners {
		if tcp, ok := l.Addr().(*net.TCPAddr); ok {
			return tcp.Port
		}
	}
	return 0
}

func (h host) serverInfo(w infoWriter) {
	uptime := int64(time.Since(h.started).Seconds())
	w("winnow_version", version.String())
	w("os", runtime.GOOS+" "+runtime.GOARCH)
	w.int("arch_bits", strconv.IntSize)
	w.int("process_id", int64(os.Getpid()))
	w("run_id", runID())
	w.int("tcp_port", int64(h.tcpPort()))
	w.int("server_time_usec", time.Now().UnixMicro())
	w.int("uptime_in_seconds", uptime)
	w.int("uptime_in_days", uptime/(24*3600))
}

func (h host) memoryInfo(w infoWriter) {
	used := h.store.Stats().Used
	w.bytes("used_memory", used)
	w.bytes("used_memory_rss", residentBytes())
	w.bytes("used_memory_peak", max(used, h.traffic.peakMemory.Load()))
	w.int("used_memory_dataset", used)
	w.bytes("maxmemory", h.config.Load().MaxMemory)
	w("maxmemory_policy", "noeviction")
	w.int("mem_clients_normal", h.clients.buffered.Load())
}

// residentBytes asks the system where it can, and otherwise adds up what the process has taken.
func residentBytes() int64 {
	if text, err := os.ReadFile("/proc/self/statm"); err == nil {
		if fields := strings.Fields(string(text)); len(fields) > 1 {
			pages, _ := strconv.ParseInt(fields[1], 10, 64)
			return pages * int64(os.Getpagesize())
		}
	}
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(samples)
	return int64(samples[0].Value.Uint64()-samples[1].Value.Uint64()) + slab.Mapped()
}

func (h host) persistenceInfo(w infoWriter) {
	st := h.files.Status()
	w.flag("loading", h.lacksData())
	w.uint("rdb_changes_since_last_save", st.Unsaved)
	w.flag("rdb_bgsave_in_progress", st.Saving)
	w.int("rdb_last_save_time", st.LastSave.Unix())
	w.status("rdb_last_bgsave_status", st.LastError)
	w.int("rdb_last_bgsave_time_sec", int64(st.LastDuration.Seconds()))
	w.uint("rdb_saves", h.countsSinceReset().saves)
	w.flag("aof_enabled", st.Logging)
	w.flag("aof_rewrite_in_progress", st.Saving && st.Logging)
	w.status("aof_last_bgrewrite_status", st.LastError)
	w.status("aof_last_write_status", st.WriteError)
	w.uint("aof_current_size", st.LogBytes)
}

func (h host) trafficInfo(w infoWriter) {
	t := h.countsSinceReset()
	w.uint("total_connections_received", t.accepted)
	w.int("instantaneous_ops_per_sec", h.traffic.opsPerSecond.Load())
	w.uint("total_net_input_bytes", t.in)
	w.uint("total_net_output_bytes", t.out)
	w.uint("rejected_connections", t.rejected)
	w.uint("evicted_clients", t.evicted)
}

func cpuInfo(w infoWriter) {
	var usage syscall.Rusage
	if syscall.Getrusage(syscall.RUSAGE_SELF, &usage) == nil {
		w("used_cpu_sys", fmt.Sprintf("%.6f", time.Duration(usage.Stime.Nano()).Seconds()))
		w("used_cpu_user", fmt.Sprintf("%.6f", time.Duration(usage.Utime.Nano()).Seconds()))
	}
}
