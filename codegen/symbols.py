"""Keep the names in a model's header clear of an SDK's, of libc's and of ESPHome's.

A model named pm declares `pm_open`, as the SDK does. So an assembler label makes the linker see
`kg_user_pm_open`. In C++ the functions also have C++ linkage, so they overload any of that name.
Neither needs a macro, which would also rename members such as ESPHome's `update_interval`.

The compiler and the preprocessor have no such way round a name that is spelt the same. The sets
below are the names that a generated header could share with the ESP8266 Arduino core 3.1.2, its SDK
and newlib, or ESPHome 2026.6. They are neither refused nor changed, since source that uses them
compiles on other platforms.
"""

import re

from kriglet.codegen.names import without_comments, word_set

SYMBOL_PREFIX = "kg_user_"  # No model's name begins with "kg", and no runtime name with this.
_DECLARATION = re.compile(
    r"^((?:\w+ )+\**(\w+)(?:\([^();{}]*\)|\[\w+\]))(?=;)",  # a function or an array
    re.M,
)
# Functions, variables and types.
_DECLARED = word_set(
    """SPIFFS_open Xthal_vpri_state airkiss_get_result autoip_start br_ccm_reset br_eax_reset
    br_eax_state br_gcm_reset br_md5_set_state br_md5_state br_md5sha1_set_state br_md5sha1_state
    br_sha1_set_state br_sha1_state br_sha224_set_state br_sha224_state br_sha256_set_state
    br_sha256_state br_sha384_set_state br_sha384_state br_sha512_set_state br_sha512_state
    br_ssl_client_reset br_ssl_engine_current_state br_ssl_server_reset call_user_start
    cannel_scan_connect_state check_result dhcp_start dhcps_start eap_get_config_blob
    esp2glue_dhcp_start esp2glue_dhcps_start espconn_state etharp_query ets_set_user_start
    fpm_is_open fpm_open freq_change_check_scan_start freq_changle_scan_start fsm_open
    i2s_read_sample i2s_write_sample iconv_open ieee80211_rfid_locp_recv_open
    ieee80211_rfid_locp_recv_reset ieee80211_sta_new_state igmp_start jsontree_reset lcp_open
    lwip_timer_interval mq_open netconn_state netif_ip6_addr_set_state ping_start pm_is_open pm_open
    ppp_start pwm_start ringbuf_reset rom_rfpll_reset scan_connect_state scan_start
    sched_rr_get_interval sdt_on_noise_start sem_open shm_open simple_pair_enter_state
    simple_pair_get_state simple_pair_state_reset sio_open sip_get_state smartconfig_start
    soft_wdt_interval software_reset system_get_test_result system_upgrade_start tcp_state
    umm_free_heap_size_min_reset wifi_fpm_open wifi_get_listen_interval wifi_rfid_locp_recv_open
    wifi_set_listen_interval wifi_softap_dhcps_start wifi_softap_start wifi_station_dhcpc_start
    wifi_station_start wifi_station_wps_start wifi_wps_start wl_tcp_state wpa_sm_set_state
    wps_build_assoc_state"""
)
# Macros that are spelt as a model's function, type or macro. One that only renames does no harm.
_MACROS = word_set(
    """ANNOUNCE_INTERVAL ARP_TMR_INTERVAL AUTOIP_TMR_INTERVAL BR_ERR_X509_BAD_TIME
    BR_SSL_BUFSIZE_INPUT BR_SSL_BUFSIZE_OUTPUT DEFEND_INTERVAL DHCP6_OPTION_ELAPSED_TIME
    DHCP_OPTION_LEASE_TIME DNS_TMR_INTERVAL EEPROM_start ESPHOME_BUILD_TIME
    ESPHOME_ENTITY_BINARY_SENSOR_COUNT ESPHOME_ENTITY_SENSOR_COUNT ESPHOME_ENTITY_TEXT_SENSOR_COUNT
    ESPHOME_LOG_LEVEL_VERY_VERBOSE FS_start GPIO_DIS_OUTPUT GPIO_INPUT_GET GPIO_OUTPUT_SET
    IGMP_TMR_INTERVAL IP6_REASS_TMR_INTERVAL IP_TMR_INTERVAL LC_TIME LOG_UPDATE_INTERVAL
    LWIP_ND6_DELAY_FIRST_PROBE_TIME LWIP_ND6_MAX_ANYCAST_DELAY_TIME LWIP_ND6_REACHABLE_TIME
    LWIP_TCPIP_CORE_LOCKING_INPUT MAX_INPUT MLD6_TMR_INTERVAL ND6_RTR_SOLICITATION_INTERVAL
    ND6_TMR_INTERVAL RATE_LIMIT_INTERVAL SNTP_GET_SYSTEM_TIME SNTP_SET_SYSTEM_TIME TCP_FAST_INTERVAL
    TCP_INPUT_DEBUG TCP_OUTPUT_DEBUG TCP_SLOW_INTERVAL TCP_TMR_INTERVAL USB_UART_OUTPUT_CHUNK_COUNT
    USE_ADC_SENSOR_VCC USE_BINARY_SENSOR_FILTER USE_DATETIME_TIME USE_HOMEASSISTANT_TIME
    USE_NATIVE_64BIT_TIME USE_OUTPUT USE_OUTPUT_FLOAT_POWER_SCALING USE_SENSOR_FILTER
    USE_TEXT_SENSOR_FILTER USE_TIME netif_ip6_addr_state netifapi_autoip_start netifapi_dhcp_start
    tcp_dbg_get_tcp_state tcp_debug_print_state va_start wdt_reset"""
)
# Macros that are spelt as an input's member. Some guard a header, so they must outlast this one.
_MEMBER_MACROS = word_set(
    """client_h flash_hal_h i2c_bbpll i2c_bbpll_en_audio_clock_out i2c_bbpll_en_audio_clock_out_lsb
    i2c_bbpll_en_audio_clock_out_msb i2c_bbpll_hostid math_errhandling no_argument optional_argument
    required_argument s6_addr server_h signgam st_atime st_ctime st_mtime udp_h wificlient_h
    wificlientbearssl_h wifiserver_h wifiserverbearssl_h"""
)


def own_names(declarations: str) -> str:
    """The body of a model's header, with assembler labels, and clashing macros undefined.

    A function or array is declared from the start of a line, and ends in a semicolon.
    """
    code = re.sub(r'"(?:\\.|[^"\\\n])*"', "", without_comments(declarations))
    used = set(re.findall(r"\w+", code))
    functions = {found[2] for found in _DECLARATION.finditer(code) if found[1].endswith(")")}
    before = [f"#undef {name}" for name in sorted(used & _MACROS)]
    for name in sorted(used & _DECLARED):
        alias = [f"#undef {name}", f"#define {name} {SYMBOL_PREFIX}{name}"]
        before += ["#ifndef __cplusplus", *alias, "#endif"] if name in functions else alias
    after = []
    for name in sorted(used & _MEMBER_MACROS):
        before += [f'#pragma push_macro("{name}")', f"#undef {name}"]
        after.append(f'#pragma pop_macro("{name}")\n')
    if before:
        before = ["/* An SDK or libc has these names too. */", *before, "\n"]
    labelled = _DECLARATION.sub(rf'\1 KG_SYMBOL("{SYMBOL_PREFIX}\2")', declarations)
    return "\n".join(before) + labelled + "".join(after)
