package integration

import (
	"crypto/tls"
	"crypto/x509"
	"testing"
	"time"
)

func TestGroupOverTLSWithAPassword(t *testing.T) {
	t.Parallel()
	for name, clientCertificates := range map[string]bool{"server certificates": false, "client certificates too": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			later := time.Now().Add(time.Hour)
			authority := newIdentity(t, nil, later)
			client := newIdentity(t, authority, later)
			g := planGroup(t, 3, "--requirepass", secretWord, "--port", "0")
			for _, m := range g.Members {
				own := newIdentity(t, authority, later)
				m.Flags = append(m.Flags, "--tls-port", m.Port, "--tls-cert-file", own.certFile, "--tls-key-file", own.keyFile)
				if clientCertificates {
					m.Flags = append(m.Flags, "--tls-ca-cert-file", authority.certFile)
				}
			}
			settings := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "127.0.0.1", Certificates: []tls.Certificate{client.Certificate}}
			settings.RootCAs.AddCert(authority.Leaf)
			dial := func(m *member) *rawConn { return newRawConn(t, tls.Client(m.Dial(2).Conn, settings)) }

			g.Start()
			leader := g.Settle()
			for _, m := range g.Members {
				c := dial(m)
				c.Expect(`-"NOAUTH"*`, "BF.ADD", "k", "stranger")
				c.Expect(`+"OK"`, "AUTH", secretWord)
				c.Expect(":1", "BF.ADD", "k", m.Announce)
			}
			url := "rediss://:" + secretWord + "@" + g.Followers()[0].Addr +
				"?cacert=" + authority.certFile + "&cert=" + client.certFile + "&key=" + client.keyFile
			expectExit(t, 0, []string{"group", "handover", "--url", url}, leader.Announce+" has handed over")
			c := dial(leader)
			c.Expect(`+"OK"`, "AUTH", secretWord)
			c.Expect(":3", "BF.CARD", "k")
		})
	}
}
